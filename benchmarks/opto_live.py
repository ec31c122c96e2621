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

PROTOCOL = """
protocol = "opto-connectivity"

[stimulus]
kind = "light"
power_mw = 2
duration_ms = 2

[schedule]
min_interval_ms = 26.6
max_interval_ms = 40
withheld_share = 0
until_half_width = 0
max_trials = {trials}
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=3000)
    parser.add_argument("--model", default="opto-abc")
    parser.add_argument("--out", type=Path, metavar="DIR", help="keep the session here")
    arguments = parser.parse_args()
    model = f'model = "{arguments.model}"\nreal_time = true'
    with tempfile.TemporaryDirectory() as folder:
        protocol, rig = Path(folder, "protocol.toml"), Path(folder, "rig.toml")
        out = arguments.out or Path(folder, "out")
        protocol.write_text(PROTOCOL.format(trials=arguments.trials), encoding="utf-8")
        rig_text = demo_rig_text("opto-connectivity").replace('model = "opto-abc"', model)
        rig.write_text(rig_text, encoding="utf-8")
        command = [sys.executable, "-m", "rig", "run", protocol, "--rig", rig, "--out", out]
        subprocess.run([*command, "--no-console"], check=True, stdout=subprocess.DEVNULL)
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
    print(f"99 % began within {np.percentile(late_ms, 99):.1f} ms, all within {late_ms.max():.1f}")


if __name__ == "__main__":
    main()
