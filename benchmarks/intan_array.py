"""find-site or dose-response on an emulated RHS of 128 channels, in real time, as a lab runs it.

The array is plain, since this tests the reloads and not the search: Poisson channels, of which 24
fire more for a while after a train, by an amount that is greatest for one known site.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np

from rig.config.protocol_file import preset_text
from rig.store import SessionReader
from sim_hardware.emulators.bench import RATE_HZ
from sim_hardware.emulators.rack import Rack

CHANNELS, REST_HZ, EFFECT_HZ, EFFECT_S = 128, 15.0, 60.0, 0.3
#: The presets' own rest and period would take an hour.
QUICKER = {"duration_s": 30, "period_s": 1.5, "jitter_s": 0.1, "per_level": 10, "shams": 10,
           "confirm_trials": 15, "max_trains": 400}  # fmt: skip
RIG = """
[array]
name = "{name}"
[device]
address = "{address}"
[acquisition]
{acquisition}
[stimulator]
system = "intan"
step_ua = 0.5
load_s = 1
[limits.current]
electrode_area_um2 = 2000
max_duty_cycle = 0.1
[watchdog]  # one busy computer plays every part
stale_s = 5
clock_jump_s = 5
ack_timeout_s = 5
heartbeat_timeout_s = 5
command_lead_s = 0.4
onset_tolerance_s = 0.3
"""


class PlainArray:
    ticks_per_second, step_ticks = RATE_HZ, 1
    channels = tuple(map(str, range(CHANNELS)))
    positions_um = 200.0 * np.column_stack(np.divmod(np.arange(CHANNELS), 8))

    def __init__(self, seed: int) -> None:
        self.now_tick, self._rng = 0, np.random.default_rng(seed)
        self.best = int(self._rng.integers(CHANNELS))
        self._strengths = self._rng.uniform(0, 0.2, CHANNELS)
        self._strengths[self.best] = 1
        self._targets = self._rng.random((CHANNELS, CHANNELS)).argsort(axis=1) < 24
        self._effect = 0, np.zeros(CHANNELS)

    def advance(self, until_tick: int) -> tuple[np.ndarray, np.ndarray]:
        start_tick, self.now_tick = self.now_tick, max(until_tick, self.now_tick)
        since_tick, extra_hz = self._effect
        rates_hz = REST_HZ + extra_hz * (0 <= start_tick - since_tick < EFFECT_S * RATE_HZ)
        counts = self._rng.poisson(rates_hz * (self.now_tick - start_tick) / RATE_HZ)
        ticks = start_tick + self._rng.random(counts.sum()) * (self.now_tick - start_tick)
        return ticks.astype(np.int64), np.repeat(np.arange(CHANNELS), counts)

    def stimulate(self, index: int, onset: int, length: int, amplitude_ua: float, **_) -> None:
        gain = self._strengths[index] * amplitude_ua / 15
        self._effect = onset + length, EFFECT_HZ * gain * self._targets[index]

    def cancel(self) -> None:
        pass


def command(*arguments: str) -> list[str]:
    return [sys.executable, "-m", "rig", *arguments]


def run_session(preset: str, rack: Rack, folder: Path) -> None:
    def write_rig(address: str) -> None:
        keys = "\n".join(f"{k} = {json.dumps(v)}" for k, v in rack.rig["acquisition"].items())
        text = 'layout = "layout.csv"' + RIG.format(
            address=address, acquisition=keys, name=folder.name
        )
        (folder / "rig.toml").write_text(text, "utf-8")

    protocol = preset_text(preset)
    for key, value in QUICKER.items():
        protocol = re.sub(rf"(?m)^{key} = \S+", f"{key} = {value}", protocol)
    (folder / "protocol.toml").write_text(protocol, "utf-8")
    write_rig("tcp://127.0.0.1:0")
    pipes = {"cwd": folder, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen(command("bridge", "intan", "--rig", "rig.toml"), **pipes) as bridge:
        try:
            write_rig(bridge.stdout.readline().split()[-1])
            files = "protocol.toml", "--rig", "rig.toml"
            subprocess.run(command("check", *files), cwd=folder, check=True)
            run = command("run", *files, "--out", "out", "--no-console")
            with subprocess.Popen(run, **pipes) as daemon:
                for line in daemon.stdout:
                    print(line, end="", flush=True)
                    if "ctl arm" in line:
                        subprocess.run(command("ctl", "arm", "--session", "out"), cwd=folder)
        finally:
            bridge.terminate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset", choices=["find-site", "dose-response"])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    array, folder = PlainArray(options.seed), Path(tempfile.mkdtemp(prefix="intan-array-"))
    with closing(Rack(array, "intan", "intan", folder, heard=range(CHANNELS))) as rack:
        run_session(options.preset, rack, folder)
    with SessionReader(folder / "out") as session:
        trains = [trial for trial in session.trials() if trial.site]
        loads = sum("loaded the stimulator" in entry.text for entry in session.log())
    names = rack.recorder.channel_ids()
    given = [(names[each.channel_index], -each.phases[0][0]) for each in rack.bench.outputs]
    booked = [(t.site, t.stimulus.amplitude_ua) for t in trains if t.status == "delivered"]
    enabled = sum(each["StimEnabled"] == "True" for each in rack.recorder.uploaded.values())
    verify = subprocess.run(command("replay", "out", "--verify"), cwd=folder, capture_output=True)
    print(f"\n{folder}: the best site is {names[array.best]}")
    print(f"trains: {dict(Counter(trial.status for trial in trains))}, in {loads} loads")
    print(f"sites: {len({site for site, _ in given})}; given as booked: {given == booked}")
    print(f"channels left enabled: {enabled}; the session verifies: {not verify.returncode}")


if __name__ == "__main__":
    main()
