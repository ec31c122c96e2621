"""Whether pulses at 30 Hz pass the gate and the store in real time without falling behind."""

import argparse
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from rig.config.demo_rigs import demo_rig_text
from rig.store import SessionReader
from rig.store.packing import unpack

PRESET = "opto-connectivity"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=3000)
    parser.add_argument("--model", default="opto-abc")
    arguments = parser.parse_args()
    schedule = {
        "min_interval_ms": 26.6,
        "max_interval_ms": 40,
        "withheld_share": 0,
        "until_half_width": 0,
        "max_trials": arguments.trials,
    }
    with tempfile.TemporaryDirectory() as folder:
        rig, out = Path(folder, "rig.toml"), Path(folder, "out")
        model = f'model = "{arguments.model}"\nreal_time = true'
        rig.write_text(demo_rig_text(PRESET).replace('model = "opto-abc"', model), encoding="utf-8")
        command = [sys.executable, "-m", "rig", "run", PRESET, "--rig", rig, "--out", out]
        command += ["--no-console", *(f"--set=schedule.{k}={v}" for k, v in schedule.items())]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        with SessionReader(out) as session:
            describe(session)


def describe(session: SessionReader) -> None:
    asked = {step.number: unpack(step.request)["onset_tick"] for step in session.steps("Trial")}
    trials, ticks_per_ms = session.trials(), session.header.device.ticks_per_second / 1000
    ticks = [(asked[t.step], t.onset_tick) for t in trials if t.status == "delivered"]
    asked_ms, onset_ms = np.transpose(ticks[1:]) / ticks_per_ms  # the first waits for arming
    late_ms = onset_ms - asked_ms
    print(dict(Counter(trial.status for trial in trials)), session.meta("stream"))
    print(f"{1000 / np.diff(onset_ms).mean():.1f} pulses a second, with the pauses for estimates")
    print(f"{np.mean(late_ms < 0.2):.1%} began within 0.2 ms of the time asked for")
    print(
        "late by (median, 99th percentile, most):", np.percentile(late_ms, [50, 99, 100]).round(1)
    )


if __name__ == "__main__":
    main()
