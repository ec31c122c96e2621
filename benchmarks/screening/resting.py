"""The rest: false alarms on clean tissue, rankings under faults, and the stated trust."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import stats

from benchmarks.screening import recordings
from benchmarks.screening.recordings import REST_S, both_forms, spoiled
from estimators import intervals
from estimators.quality import screen_channels
from estimators.registry import Options, estimate
from estimators.screening import Rules, screen
from estimators.spikes import Spikes
from protocols.jobs import Predict, Predictions
from protocols.requests import Preparation
from protocols.settings import EstimatorSettings
from rig.device import DIRTY, Faults

_UNEVEN = Faults(uneven_rates=True)
_OPTIONS = Options(surrogates=0)


def clean(models: Sequence[str], seeds: range) -> None:
    """With no fault: the most time masked, and what else was wrongly found."""
    for model in models:
        shares, wrong = [], Counter[str]()
        for seed in seeds:
            plain = recordings.rest(model, seed)
            for whole in (plain, spoiled(plain, _UNEVEN, seed)[0]):
                for seconds in (40, 120, REST_S):
                    part = whole.within((0, round(seconds * whole.ticks_per_second)))
                    for spikes in both_forms(part).values():
                        found, slow = screen(spikes), screen_channels(spikes)
                        shares.append(intervals.total_ticks(found.masked_spans) / part.stop_tick)
                        wrong.update(why for i, why in found.excluded.items() if i not in slow)
                        wrong += Counter(twins=len(found.twins), doubts=bool(found.doubtful))
                        wrong += Counter(states=len(found.state_change_ticks))
        masked = f"mean {np.mean(shares):.3%}, most {max(shares):.3%}"
        print(f"{model:16} {len(shares)} rests: masked {masked}; {dict(wrong)}", flush=True)


def ranking(models: Sequence[str], seeds: range) -> None:
    """Spearman's correlation, over sound channels, with the same rest without faults."""
    names = [name for name in EstimatorSettings().compared if name != "distance"]
    for model in models:
        rhos = defaultdict(list)
        for seed in seeds:
            plain = recordings.rest(model, seed)
            dirty, dirt = spoiled(plain, DIRTY, seed)
            faulty = np.concatenate(list(dirt.channels_by_fault.values()))
            sound = ~np.isin(np.arange(plain.n_channels), faulty)
            references = both_forms(spoiled(plain, _UNEVEN, seed)[0])
            for form, spikes in both_forms(dirty).items():
                rests = references[form], spikes, spikes
                rules = Rules(), Rules(), Rules(enabled=False)
                found = [screen(*each) for each in zip(rests, rules, strict=True)]
                for name in names:
                    wanted, *given = (
                        estimate(name, each, _OPTIONS, screening=screening).site_score[sound]
                        for each, screening in zip(rests, found, strict=True)
                    )
                    rhos[form, name].append([_spearman(wanted, each) for each in given])
        for (form, name), values in rhos.items():
            (median, raw_median), (least, raw_least) = np.quantile(values, [0.5, 0], axis=0)
            print(
                f"{model:13}{form:13}{name:19} median {median:5.2f}, least {least:5.2f}; "
                f"unscreened {raw_median:5.2f}, {raw_least:5.2f}",
                flush=True,
            )


def trust(models: Sequence[str], seeds: range) -> None:
    """What the first ten minutes state, against the next ten and against the next forty."""
    print("stated and true repeatability, ranges that hold, best among the leaders, leaders")
    for model in models:
        for name, rows in _trust_rows(model, seeds).items():
            stated, true, held, has_best, leaders = np.mean(rows, axis=0)
            print(
                f"{model:13}{name:17}{stated:6.2f}{true:6.2f}{held:6.0%}{has_best:6.0%}{leaders:5.0f}",
                flush=True,
            )


def _trust_rows(model: str, seeds: range) -> dict[str, list[tuple[float, ...]]]:
    rows = defaultdict(list)
    for seed in seeds:
        whole = recordings.rest(model, seed, 5 * REST_S)
        edges = np.linspace(0, whole.stop_tick, 6).astype(int).tolist()
        first, *later = (whole.within(edges[i : i + 2]) for i in range(5))
        for name in ("fcf", "joint-projection"):
            stated = _predict(name, first)
            others = np.array([estimate(name, each, _OPTIONS).site_score for each in later])
            ranked, said = np.array(stated.ranking()), stated.repeatability
            assert said
            ranks = stats.rankdata(-np.nan_to_num(others.mean(axis=0)[ranked]))
            holds = (said.best_rank[ranked] <= ranks) & (ranks <= said.worst_rank[ranked])
            true = np.mean([_spearman(stated.chosen.site_score, each) for each in others])
            has_best = ranked[ranks.argmin()] in said.leaders
            rows[name].append((said.rho, float(true), holds.mean(), has_best, len(said.leaders)))
    return rows


def _predict(name: str, spikes: Spikes) -> Predictions:
    span, channels = (
        (spikes.start_tick, spikes.stop_tick),
        tuple(map(str, range(spikes.n_channels))),
    )
    job = Predict(span=span, masked=[], estimator=name, compare=[], options=_OPTIONS)
    return job.run(spikes, Preparation(channels, None, spikes.ticks_per_second))


def _spearman(first: np.ndarray, second: np.ndarray) -> float:
    both = np.isfinite(first) & np.isfinite(second)
    return float(stats.spearmanr(first[both], second[both]).statistic)
