"""How often flow is called significant between channels that cannot influence each other."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from estimators.flow import causal_flow
from estimators.flow.surrogates import SurrogateKind
from estimators.significance import ALPHA
from testkit.counts import read_plate
from testkit.unlinked import drifting_channels, score_plate

LIMIT = 0.07
KINDS: tuple[SurrogateKind, ...] = ("twin", "shift")
RATES = (0.1, 1.0, 5.0, None)
DRIFT_BINS = (2, 20, 200, 2000)


def false_positives(
    rate: float | None, drift_bins: float, kind: SurrogateKind, args: argparse.Namespace
) -> NDArray[np.float64]:
    """For each seed, the share of pairs with p ≤ 0.05, and whether any pair had q ≤ 0.05."""
    outcomes = []
    for seed in range(args.seeds):
        rng = np.random.default_rng([seed, int(drift_bins)])
        activity = drifting_channels(rng, args.bins, args.channels, rate, drift_bins)
        result = causal_flow(
            activity,
            seed=seed,
            surrogate_kind=kind,
            statistic=args.statistic,
            variant=args.variant,
            threads=args.threads,
        )
        tested = np.isfinite(result.q_value)
        outcomes.append([(result.p_value[tested] <= ALPHA).mean(), (result.q_value <= ALPHA).any()])
    return np.array(outcomes).T


def report_plate(counts: NDArray, wells: NDArray, seeds: int) -> None:
    print(f"\nCultures in separate wells: AUC, and per cent of pairs at p <= {ALPHA}")
    print(f"{'bins':>6}{'surrogates':>12}{'statistic':>13}{'AUC':>7}{'across':>8}{'within':>8}")
    for n_bins, kind, statistic in product((len(counts), 10_000), KINDS, ("studentized", "flow")):
        options = {"surrogate_kind": kind, "statistic": statistic}
        scores = [
            score_plate(counts[:n_bins], wells, seed=seed, **options) for seed in range(seeds)
        ]
        auc, across, within = np.mean(scores, axis=0)
        print(f"{n_bins:6}{kind:>12}{statistic:>13}{auc:7.3f}{across:8.1%}{within:8.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bins", type=int, default=10_000)
    parser.add_argument("--channels", type=int, default=32)
    parser.add_argument("--seeds", type=int, default=8, help="recordings for each case, 2 or more")
    parser.add_argument("--variant", choices=["paper", "authors"], default="paper")
    parser.add_argument("--statistic", choices=["studentized", "flow"])
    parser.add_argument("--threads", type=int)
    parser.add_argument("--data", type=Path, help="a folder that holds cortex-plate/spikes.csv")
    args = parser.parse_args()

    print(f"Per cent of pairs at p <= {ALPHA} (standard error over recordings), twin / shift")
    print(f"{'drift, bins':<16}" + "".join(f"{drift:>24}" for drift in DRIFT_BINS))
    worst, discoveries = 0.0, []
    for rate in RATES:
        cells = []
        for drift in DRIFT_BINS:
            texts = []
            for kind in KINDS:
                shares, discovered = false_positives(rate, drift, kind, args)
                worst = max(worst, shares.mean())
                discoveries.extend(discovered)
                error = shares.std(ddof=1) / np.sqrt(len(shares))
                texts.append(f"{100 * shares.mean():.1f} ({100 * error:.1f})")
            cells.append(f"{' / '.join(texts):>24}")
        name = "continuous" if rate is None else f"{rate:g} spikes/bin"
        print(f"{name:<16}" + "".join(cells), flush=True)
    print(f"Runs with any q <= {ALPHA}: {sum(discoveries):.0f} of {len(discoveries)}")

    if args.data:
        report_plate(*read_plate(args.data), args.seeds)
    if worst > LIMIT:
        raise SystemExit(f"the worst false-positive rate, {worst:.1%}, is above {LIMIT:.0%}")


if __name__ == "__main__":
    main()
