"""What `bench` does."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path

from rich.progress import Progress

from protocols.stimuli import Stimulus
from rig.bridges.bench.record import bench_notice, save_record
from rig.bridges.bench.series import fire_series
from rig.bridges.bench.verdicts import judge, oscilloscope_checks
from rig.bridges.doctor import Finding
from rig.cli.bridging import print_findings, warnings_into
from rig.cli.screen import plain, screen
from rig.config.protocol_file import experiment_from, protocol_fields
from rig.config.rig_file import load_rig
from rig.errors import RigError

_CONSENT = "test load, no tissue"


def run_bench(path: Path, code: Path | None, sites: Sequence[str], protocol: str | None) -> None:
    rig = load_rig(path)
    if rig.stimulator is None:
        raise RigError(f"{path} has no [stimulator] to test: `fcf-rig doctor` tests the rest")
    stimulus = _stimulus_of(protocol) if protocol else None
    _ask_consent(f"site {', '.join(sites)}" if sites else "every site that is not barred")
    warnings: list[Finding] = []
    with warnings_into(warnings), Progress(console=screen, transient=True) as progress:
        task = progress.add_task("Firing", total=None)
        series = fire_series(
            rig, code, sites, stimulus, lambda n, of: progress.update(task, completed=n, total=of)
        )
    verdicts = judge(series, rig)
    verdicts.findings += warnings
    print_findings(verdicts.findings)
    _say("\nOn the oscilloscope, which alone can show these:", "bold")
    for check in oscilloscope_checks(series):
        screen.print(plain(f"- {check}"))
    if sections := {name: values for name, values in verdicts.values.items() if values}:
        _say("\nFor the rig file:", "bold")
    for section, values in sections.items():
        _say(f"[{section}]")
        for key, value in values.items():
            _say(f"{key} = {json.dumps(value)}")
    _say(f"\nRecord: {save_record(rig, series, verdicts)}", "bold")
    if faults := [each for each in verdicts.findings if each.verdict == "fault"]:
        raise RigError(f"the rig failed the bench check: {faults[0].text}")
    if notice := bench_notice(rig):
        _say(f"Note: {notice}.", "yellow")


def _stimulus_of(protocol: str) -> Stimulus:
    settings = experiment_from(protocol_fields(protocol), protocol).settings
    stimulus: Stimulus | None = getattr(settings, "stimulus", None)
    if stimulus is None:
        raise RigError(f"{protocol} has no [stimulus]")
    return stimulus


def _ask_consent(where: str) -> None:
    _say(f"This stimulates at {where}, with no watch on tissue and no record of dose.", "bold red")
    _say("Disconnect the animal or culture, and connect a test load.")
    print(f'To go on, type "{_CONSENT}": ', end="", flush=True)
    typed = sys.stdin.readline() if sys.stdin else ""
    if (
        typed.lower().replace(",", " ").replace('"', " ").split()
        != _CONSENT.replace(",", "").split()
    ):
        raise RigError("nothing was fired: a test load was not confirmed")
    print()


def _say(text: str, style: str = "") -> None:
    if text.startswith("\n"):
        screen.print()
    screen.print(plain(text.lstrip("\n"), style), soft_wrap=True)
