"""Every stimulator's class against the one contract, and the contract against faulty classes."""

import time
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest

from rig import wire
from rig.bridges import Stimulator, check_stimulator, contract
from rig.bridges.acquisition.feed import Feed
from rig.bridges.acquisition.intan import Intan
from rig.bridges.assembly import open_stimulator
from rig.config.lab_code import load_code
from rig.config.rig_file import load_rig, rig_settings
from sim_hardware.emulators.base import Port
from tests.rig.bridges import rigs
from tests.rig.bridges.rigs import LONG_TRAIN, RATE, TRAIN

EXAMPLE = Path(__file__).parents[3] / "examples" / "laser.py"
FLASH, GLOW = (wire.LightPulse(power_mw=1, duration_ms=ms) for ms in (10, 10_000))


@pytest.mark.parametrize("system", ["intan", "pulse-pal", "cerestim", "stimjim"])
def test_each_built_in_stimulator_keeps_the_contract(system, tmp_path):
    def outputs():
        now_tick = rack.bench.now_tick()
        return [
            None if each.offset_tick > now_tick else (each.offset_tick - each.onset_tick) / RATE
            for each in rack.bench.outputs
            if each.phases
        ]

    long = (
        LONG_TRAIN.model_copy(update={"duration_ms": 1000.0}) if system == "intan" else LONG_TRAIN
    )
    with rigs.emulated(tmp_path, "intan", system) as rack:
        rig = rig_settings(rack.rig, "rig")
        with closing(Feed(Intan(rig.acquisition))) as feed:
            check_stimulator(partial(open_stimulator, rig, feed), outputs, "A-001", TRAIN, long)


class Lamp(Stimulator):
    """Sound, and its own instrument."""

    def __init__(self, flashes):
        self.flashes = flashes
        self.stop()

    def prepare(self, site, pulse):
        self.length_s = pulse.duration_ms / 1000

    def fire(self):
        self.flashes.append([time.perf_counter(), self.length_s])

    def stop(self):
        for flash in self.flashes:
            flash[1] = min(flash[1], time.perf_counter() - flash[0])


def lengths(flashes):
    return [None if time.perf_counter() < at + length else length for at, length in flashes]


class Endless(Lamp):
    def prepare(self, site, pulse):
        self.length_s = 1e9


class Eager(Lamp):
    def prepare(self, site, pulse):
        super().prepare(site, pulse)
        self.fire()


class Stale(Lamp):
    def prepare(self, site, pulse):
        self.length_s = getattr(self, "length_s", 0.1)


class Deaf(Lamp):
    def stop(self):
        pass


class Blocking(Lamp):
    def fire(self):
        self.length_s = min(self.length_s, 0.05)
        super().fire()
        time.sleep(self.length_s + 0.02)


class Resuming(Lamp):
    def prepare(self, site, pulse):
        if self.flashes and self.length_s == 10 and self.flashes[-1][1] != 0.01:
            self.fire()
        super().prepare(site, pulse)


class Trusting(Lamp):
    def __init__(self, flashes):
        self.flashes = flashes


@pytest.mark.parametrize(
    ("faulty", "rule"),
    [
        (Endless, "end a train by itself"),
        (Eager, "prepare must put nothing out"),
        (Stale, "the last one prepared"),
        (Deaf, "cut a train short"),
        (Blocking, "return while the train is still on"),
        (Resuming, "never resume"),
        (Trusting, "left playing"),
    ],
)
def test_the_contract_names_the_rule_that_a_class_breaks(faulty, rule, monkeypatch):
    monkeypatch.setattr(contract, "_PATIENCE_S", 0.2)
    monkeypatch.setattr(contract, "_QUIET_S", 0.01)
    flashes = []
    with pytest.raises(AssertionError, match=rule):
        check_stimulator(partial(faulty, flashes), partial(lengths, flashes), "a", FLASH, GLOW)


def test_the_example_keeps_the_contract():
    def serve(client):
        with client.makefile("rb") as lines:
            for verb, *numbers in map(bytes.split, lines):
                if verb == b"SET":
                    lamp.length_s = float(numbers[1]) / 1000
                else:
                    {b"GO": lamp.fire, b"OFF": lamp.stop}[verb]()
                client.sendall(b"ok\n")

    lamp = Lamp([])
    assert load_rig(EXAMPLE.with_suffix(".toml")).stimulator.options.keys() == {"port"}
    with closing(Port(serve)) as port:
        laser = partial(load_code(EXAMPLE).Laser, f"socket://127.0.0.1:{port.number}")
        check_stimulator(laser, partial(lengths, lamp.flashes), "fibre", FLASH, GLOW)
