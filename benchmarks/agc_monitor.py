"""The live monitor, inside the real protocol: its warnings, and its cost on 96 channels."""

import argparse

import numpy as np

from sim_hardware.networks.changing_hub import ChangingHub
from sim_hardware.tissue import build_tissue
from testkit.monitoring import Bench, preset


def hub(arguments: argparse.Namespace) -> None:
    """The changing-hub preset, only warning: on the hub that moves, and on one that stays."""
    settings = preset("changing-hub", monitor={"on_change": "warn"}, estimator={"compare": []})
    warned_s = []
    for seed in range(arguments.runs):
        time_s, drift = Bench(ChangingHub(seed), settings).drift()
        warned_s.append(time_s[drift >= 1].min(initial=np.inf))
    least, median, most = np.quantile(warned_s, [0, 0.5, 1], method="nearest")
    print(
        f"moving from 40 to 80 s: warned in {np.isfinite(warned_s).sum()} of {arguments.runs} "
        f"runs, at {median:.0f} s (from {least:.0f} to {most:.0f})",
        flush=True,
    )
    models = (ChangingHub(1000 + seed, change_s=None) for seed in range(arguments.runs))
    _print_false_warnings([Bench(model, settings).drift() for model in models])


def utah(arguments: argparse.Namespace) -> None:
    """The bursting array under trains: 300 s of rest, 600 s unchanged, then two channels swap."""
    settings = preset(
        "utah-microstim",
        rest={"duration_s": 300},
        estimator={"name": "correlation", "compare": []},
        trials={"per_site": 21, "shams": 21},
        monitor={"refresh_s": 10},
    )
    unchanged, delays_s = [], []
    for seed in range(100, 100 + arguments.runs):
        time_s, drift = Bench(build_tissue("utah", seed), settings, swap_s=900).drift()
        before = time_s <= 900
        unchanged.append((time_s[before], drift[before]))
        delays_s.append(time_s[~before & (drift >= 1)].min(initial=np.inf) - 900)
        print(
            f"seed {seed}: greatest drift {drift[before].max():.2f} unchanged and "
            f"{drift[~before].max():.2f} after the swap, warned after {delays_s[-1]:.0f} s",
            flush=True,
        )
    _print_false_warnings(unchanged)
    print(f"swap noticed in {np.isfinite(delays_s).sum()}, median {np.median(delays_s):.0f} s")


def speed(arguments: argparse.Namespace) -> None:
    """Processor time for a check each second on the 96-channel array, during trials."""
    settings = preset(
        "utah-microstim",
        rest={"duration_s": 120},
        estimator={"name": "correlation", "compare": []},
        trials={"per_site": 2, "shams": 0},
        monitor={},
    )
    costs_s = np.array(Bench(build_tissue("utah", 0), settings).check_costs_s[120:])
    print(
        f"{len(costs_s)} checks: {costs_s.mean():.3f} of a core; median "
        f"{1000 * np.median(costs_s):.0f} ms, and {1000 * costs_s[0]:.0f} ms for the first, "
        "which fits the rest"
    )


def _print_false_warnings(runs: list[tuple[np.ndarray, np.ndarray]]) -> None:
    greatest = np.array([drift.max() for _, drift in runs])
    hours = sum(np.ptp(time_s) for time_s, _ in runs) / 3600
    print(
        f"unchanged: warned in {(greatest >= 1).sum()} of {len(runs)} runs ({hours:.1f} h); "
        f"greatest drift {greatest.max():.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for run, runs in ((hub, 40), (utah, 3), (speed, None)):
        command = commands.add_parser(run.__name__, help=run.__doc__)
        command.set_defaults(run=run)
        if runs:
            command.add_argument("--runs", type=int, default=runs, help=f"default {runs}")
    arguments = parser.parse_args()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
