"""`demo --truth`: the search's answer beside the simulator's true best sites."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.table import Table

from protocols.search.settings import FindSiteSettings
from protocols.stimuli import length_ticks
from rig.cli.screen import number, plain, screen
from rig.cli.terminal import working
from rig.config.rig_file import SimulatorSettings
from rig.errors import RigError

_TICKS_PER_MS, _ROWS = 30, 8
_STRENGTHS = {"amplitude_ua", "phase_width_us", "frequency_hz", "power_mw"}


def print_truth(settings: FindSiteSettings, simulator: SimulatorSettings, folder: Path) -> None:
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    if not summary.get("search"):
        return  # it was stopped before its first trials
    estimates = {row["channel"]: row for row in summary["search"]["sites"]}
    channels, leader = summary["channels"], summary["search"]["leader"]
    with working("Sweeping the simulator for its true best sites"):
        found = _sweep(settings, simulator, _worth(settings, summary))
    effects = {c: e for c, e in zip(channels, found["effects"], strict=True) if c in estimates}
    order = sorted(effects, key=lambda site: -effects[site])
    best = effects[order[0]]
    table = Table("Site", box=box.SIMPLE_HEAD, title="The simulator's true best sites")
    for heading in ("True effect", "Of the best", "The search's estimate", "Trains"):
        table.add_column(heading, justify="right")
    for site in dict.fromkeys([*order[:_ROWS], leader]):
        row = estimates[site]
        low, high = (number(end, 3) for end in row["interval"])
        table.add_row(
            plain(f"{site} (chosen)" if site == leader else site),
            number(effects[site], 3),
            f"{effects[site] / best:.0%}" if best > 0 else "–",
            f"{number(row['effect'], 3)} ({low} to {high})",
            str(row["trials"]),
        )
    screen.print(table)
    is_good = effects[leader] >= best - settings.search.tolerance * abs(best)
    screen.print(
        plain(
            f"The search chose site {leader}, which is {'' if is_good else 'not '}within "
            f"{settings.search.tolerance:.0%} of the best. The true effects are from "
            f"{max(found['trials'])} trials at each strong site, on copies of the simulator."
        )
    )


def _worth(settings: FindSiteSettings, summary: dict[str, Any]) -> np.ndarray:
    """The search's objective, as weights `[site, channel]`."""
    plan, channels = settings.search, np.array(summary["channels"])
    heard = ~np.isin(channels, list(summary["excluded"])) & ~np.eye(len(channels), dtype=bool)
    spared = np.isin(channels, plan.spared)
    targets = np.isin(channels, plan.targets or channels) & ~spared
    gain, cost = (
        (heard & each) / np.maximum((heard & each).sum(axis=1, keepdims=True), 1)
        for each in (targets, spared)
    )
    searched = np.isin(channels, [row["channel"] for row in summary["search"]["sites"]])
    return np.asarray((gain - plan.spare_weight * cost) * searched[:, None])


def _sweep(
    settings: FindSiteSettings, simulator: SimulatorSettings, worth: np.ndarray
) -> dict[str, Any]:
    windows, faults = settings.effects.windows, simulator.faults
    order = {
        "model": simulator.model,
        "seed": settings.seed if simulator.seed is None else simulator.seed,
        "faults": faults.model_dump(),
        "worth": worth.tolist(),
        "shape": {
            "train_ticks": length_ticks(settings.stimulus, 1000 * _TICKS_PER_MS),
            "gap_ticks": round((windows.after_gap_ms + faults.artefact_ms) * _TICKS_PER_MS),
            "bin_ticks": round(windows.bin_ms * _TICKS_PER_MS),
            "bins": int(windows.length_ms / windows.bin_ms),
            "strength": settings.stimulus.model_dump(include=_STRENGTHS),
        },
    }
    command = [sys.executable, "-P", "-m", "sim_hardware.sweep"]
    done = subprocess.run(command, input=json.dumps(order), capture_output=True, text=True)
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2]
        raise RigError(f"the session is complete, but the simulator's sweep failed: {cause}")
    return dict(json.loads(done.stdout))
