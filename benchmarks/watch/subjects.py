"""Preparations to watch, simulated or recorded, and what can be laid over their spikes."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from estimators.spikes import Spikes
from rig import wire
from sim_hardware.families import FAMILIES
from sim_hardware.models import build_model

RATE = 30_000
TRAIN_TICKS = 3600
Events = tuple[np.ndarray, np.ndarray]


@dataclass
class Subject:
    """`advance` gives the tissue's own spikes, and `overlay` adds others to those to come."""

    device: wire.Description
    rng: np.random.Generator
    tissue: object
    #: The share of the spikes that is recorded at a tick: slow drift.
    recorded: Callable[[int], float] = lambda tick: 1.0
    #: The channel on which each is recorded, or -1 for none.
    heard_as: np.ndarray | None = None
    adds_response: bool = True
    now_tick: int = 0
    _added: Events = field(default_factory=lambda: (np.empty(0, int), np.empty(0, int)))

    def fork(self) -> "Subject":
        twin = copy.copy(self)
        twin.tissue = self.tissue.fork()
        return twin

    def overlay(self, ticks: np.ndarray, channels: np.ndarray) -> None:
        self._added = tuple(map(np.append, self._added, (ticks.astype(int), channels)))

    def advance(self, until_tick: int) -> Spikes:
        until_tick = -(-until_tick // 60) * 60
        ticks, channels = self.tissue.advance(until_tick)
        kept = self.rng.random(len(ticks)) < self.recorded(until_tick)
        due = self._added[0] < until_tick
        ticks = np.append(ticks[kept], self._added[0][due])
        channels = np.append(channels[kept], self._added[1][due]).astype(np.int32)
        self._added = self._added[0][~due], self._added[1][~due]
        if self.heard_as is not None:
            channels = self.heard_as[channels].astype(np.int32)
            ticks, channels = ticks[channels >= 0], channels[channels >= 0]
        order, observed = np.argsort(ticks), np.array([[self.now_tick, until_tick]])
        self.now_tick, n = until_tick, len(self.device.channels)
        return Spikes(
            ticks[order], channels[order], np.ones(len(ticks), np.int32), observed, n, RATE
        )

    def nearest(self, index: int, count: int) -> np.ndarray:
        places = self.device.positions_um or [[k, 0] for k in range(len(self.device.channels))]
        return np.hypot(*np.subtract(places, places[index]).T).argsort(kind="stable")[:count]

    def stimulate(self, site: int) -> None:
        """A train now. On top of the tissue's own answer come 40 ms of artefact on every channel,
        and on the eight nearest, 200 Hz that fades over up to 0.8 s.
        """
        rng, end_tick = self.rng, self.now_tick + TRAIN_TICKS
        train = {"amplitude_ua": 15, "phase_width_us": 200, "frequency_hz": 200}
        self.tissue.stimulate(site, self.now_tick, TRAIN_TICKS, **train)
        everywhere = np.arange(len(self.device.channels)).repeat(20)
        self.overlay(end_tick + rng.uniform(0, 0.04 * RATE, len(everywhere)), everywhere)
        length_s = rng.uniform(0.1, 0.8) * self.adds_response
        if not length_s:
            return
        near = self.nearest(site, 8)
        near = near.repeat(rng.poisson(100 * length_s, len(near)))
        self.overlay(end_tick + rng.triangular(0, 0, length_s * RATE, len(near)), near)

    def knock(self) -> None:
        """Up to 3 s of crossings that come together on most channels."""
        rng, length_s = self.rng, self.rng.uniform(0.3, 3)
        instants = self.now_tick + 60 + rng.uniform(0, length_s * RATE, round(150 * length_s))
        event, channels = np.nonzero(rng.random((len(instants), len(self.device.channels))) < 0.7)
        self.overlay(instants[event] + rng.normal(0, 6, len(event)), channels)

    def discharge(self, site: int, start_tick: int, is_wide: bool) -> int:
        """90 to 200 Hz more for 2 to 10 s, on 4 to 8 channels or else on a quarter, half or all of
        them. Returns its last tick.
        """
        rng, n = self.rng, len(self.device.channels)
        count, length_s = min(rng.integers(4, 9), n), 2 * 5 ** rng.random()
        count = max(n // rng.choice([1, 2, 4]), count) if is_wide else count
        places = [self.nearest(site, count), self.nearest(rng.integers(n), count)]
        channels = [*places, rng.choice(n, count, replace=False)][rng.integers(3)]
        channels = channels.repeat(rng.poisson(rng.uniform(90, 200) * length_s, count))
        at_s = rng.uniform(0, length_s, len(channels))
        if rng.random() < 0.5:  # in volleys
            period_s = 1 / rng.uniform(3, 12)
            at_s -= 0.6 * (at_s % period_s)
        self.overlay(start_tick + at_s * RATE, channels)
        return start_tick + round(length_s * RATE)


class Playback:
    """A recording in a tissue's place. It ignores trains."""

    def __init__(self, spikes: Spikes) -> None:
        seconds = (spikes.ticks - spikes.start_tick) / spikes.ticks_per_second
        self._ticks = (seconds * RATE).astype(np.int64).repeat(spikes.count)
        self._channels, self._now_tick = spikes.channel_index.repeat(spikes.count), 0

    def fork(self) -> "Playback":
        return copy.copy(self)

    def stimulate(self, *_: object, **__: object) -> None:
        pass

    def advance(self, until_tick: int) -> Events:
        part = slice(*np.searchsorted(self._ticks, [self._now_tick, until_tick]))
        self._now_tick = until_tick
        return self._ticks[part], self._channels[part]


def simulated(family: str, seed: int) -> Subject:
    """Every other one drifts: its rates swing by a factor of two over 30 to 90 minutes."""
    tissue, rng = build_model(family, seed), np.random.default_rng(seed)
    subject = Subject(described(len(tissue.channels), tissue.positions_um), rng, tissue)
    subject.adds_response = family in FAMILIES  # the clustered network answers so by itself
    if seed % 2:
        period, phase = rng.uniform(1800, 5400) * RATE, rng.choice([0, np.pi])
        subject.recorded = lambda tick: 2 ** (np.cos(phase + 2 * np.pi * tick / period) / 2 - 0.5)
    return subject


def described(channels: int, positions_um: np.ndarray | None) -> wire.Description:
    return wire.Description(
        name="subject",
        stream="subject",
        channels=[str(number) for number in range(channels)],
        positions_um=None if positions_um is None else positions_um.tolist(),
        ticks_per_second=RATE,
        now_tick=0,
    )
