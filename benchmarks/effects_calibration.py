"""False-positive rates of the effect and Granger tests, where there is nothing to find."""

import argparse
from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import stats

from benchmarks.site_search_arrays import SHAM, SimulatedArray, add_array_options, chosen_arrays
from estimators.effects import effect_against_shams, overall_effect, stimulation_effect
from estimators.registry import Options, estimate
from estimators.scores import score_site
from estimators.spikes import Spikes

TRIALS = 30
PValues = defaultdict[str, list[np.ndarray]]


def measure_shams(array: SimulatedArray, p_values: PValues) -> None:
    """Each trial of an unresponsive array is used once, as are the shams of a responsive one."""
    idle, swept = array.sweep("unresponsive"), array.sweep("trials")
    everywhere = np.ones(len(array.cluster_of_channel), dtype=bool)
    for seed, rows in enumerate(_groups(np.arange(len(idle.cluster)), 2 * TRIALS)):
        pair = idle.take(rows[::2]), idle.take(rows[1::2])
        against = effect_against_shams(*pair, seed=seed)
        p_values["KS, against shams"].append(against.p_value)
        overall = overall_effect(pair[0], everywhere, shams=pair[1], seed=seed)
        p_values["mean KS, against shams"].append(np.array([overall.p_value]))
        for trials in pair:
            effect = stimulation_effect(trials, seed=seed)
            p_values["KS, by swaps"].append(effect.p_value)
            overall = overall_effect(trials, everywhere, seed=seed)
            p_values["mean KS, by swaps"].append(np.array([overall.p_value]))
            flow_p = np.where(array.cluster_of_channel < 3, 0.01, 0.5)
            score = score_site(1 - flow_p, flow_p, trials, effect, 0, None, everywhere)
            p_values["KS with significant flow"].append(np.array([score.p_significant_flow]))
            pooled = (side.reshape(-1, len(everywhere)) for side in (trials.before, trials.after))
            p_values["KS, textbook p"].append(stats.ks_2samp(*pooled, method="asymp").pvalue)

    for seed, rows in enumerate(_groups(swept.rows(SHAM), TRIALS)):
        effect = stimulation_effect(swept.take(rows), seed=seed)
        p_values["KS, by swaps, shams among trains"].append(effect.p_value)

    activity = idle.counts.before[:, :, array.cluster_of_channel == 0].sum(axis=(1, 2))
    triggered = np.flatnonzero(activity > np.quantile(activity, 0.75))
    for seed, rows in enumerate(_groups(triggered, 2 * TRIALS)):
        trials, shams = idle.take(rows[::2]), idle.take(rows[1::2])
        p_values["triggered, by swaps"].append(stimulation_effect(trials, seed=seed).p_value)
        against = effect_against_shams(trials, shams, seed=seed)
        p_values["triggered, against shams"].append(against.p_value)


def measure_granger(first: Spikes, second: Spikes, p_values: PValues) -> None:
    """Between the channels of two separate arrays."""
    n, ticks = first.n_channels, np.r_[first.ticks, second.ticks]
    order = ticks.argsort(kind="stable")
    both = replace(
        first,
        ticks=ticks[order],
        channel_index=np.r_[first.channel_index, second.channel_index + n][order],
        count=np.r_[first.count, second.count][order],
        n_channels=2 * n,
    )
    p_value = estimate("granger", both, Options()).p_value
    p_values["Granger"] += [p_value[:n, n:].ravel(), p_value[n:, :n].ravel()]


def _groups(rows: np.ndarray, size: int) -> np.ndarray:
    return rows[: len(rows) // size * size].reshape(-1, size)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_array_options(parser)
    arrays = chosen_arrays(parser.parse_args())
    p_values: PValues = defaultdict(list)
    rests = [array.rest() for array in arrays]
    for index, array in enumerate(arrays):
        measure_shams(array, p_values)
        measure_granger(rests[index - 1], rests[index], p_values)
    print(f"{'share with p <= 0.05':34} {'rate':>6} {'± SE':>6} {'tests':>8}")
    for name, groups in p_values.items():
        rates = [np.mean(group <= 0.05) for group in groups]
        print(f"{name:34} {np.mean(rates):6.1%} {stats.sem(rates):6.1%} {sum(map(len, groups)):8,}")


if __name__ == "__main__":
    main()
