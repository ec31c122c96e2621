"""Simulated tissue behind the wire: frames out, trains in, recording blanked during a train."""

import json
import math
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rig import wire
from rig.device import Device
from sim_hardware.dirt import Dirt
from sim_hardware.models import HasLfp, Model, TakesCurrent, TakesLight

_COUNT_BIN_MS = 1
_LOCKSTEP_FRAME_MS = 250
#: The amplifiers' recovery after a train, within the paper's 4 ms.
_RECOVERY_MS = 2


@dataclass
class _Train:
    command: wire.Command
    onset_tick: int
    offset_tick: int
    begun: bool = False


class SimulatedRig(Device):
    def __init__(
        self,
        tissue: Model,
        name: str,
        *,
        real_time: bool = False,
        counts: bool = False,
        frame_ms: float = 5.0,
        log: Path | None = None,
        dirt: Dirt | None = None,
    ) -> None:
        self._tissue, self._name, self._log, self._dirt = tissue, name, log, dirt
        self._real_time, self._counts = real_time, counts
        self._stream = uuid.uuid4().hex
        bin_ticks = math.lcm(self._ms(_COUNT_BIN_MS), tissue.step_ticks)
        self._grid_ticks = bin_ticks if counts else tissue.step_ticks
        self._frame_ticks = self._on_grid(self._ms(frame_ms if real_time else _LOCKSTEP_FRAME_MS))
        self._started_at = time.perf_counter()
        self._train: _Train | None = None
        self._ack: wire.Ack | None = None
        self._blanked_until_tick = 0
        self._sites: tuple[str, ...] = getattr(tissue, "sites", tissue.channels)
        self._field = tissue if isinstance(tissue, HasLfp) else None

    def describe(self) -> wire.Description:
        tissue, field = self._tissue, self._field
        takes = {"biphasic": TakesCurrent, "light": TakesLight}
        kinds = [kind for kind, methods in takes.items() if isinstance(tissue, methods)]
        stimulator = {"kinds": kinds, "sites": list(self._sites)}
        lfp = None
        if field:
            lfp = wire.LfpStream(
                channels=list(field.lfp_channels), ticks_per_sample=field.lfp_ticks_per_sample
            )
        return wire.Description(
            name=self._name,
            stream=self._stream,
            channels=list(tissue.channels),
            positions_um=None if tissue.positions_um is None else tissue.positions_um.tolist(),
            ticks_per_second=tissue.ticks_per_second,
            bin_ticks=self._grid_ticks if self._counts else 1,
            now_tick=tissue.now_tick,
            lockstep=not self._real_time,
            simulated=True,
            stimulator=wire.Capabilities.model_validate(stimulator) if kinds else None,
            lfp=lfp,
        )

    def now_tick(self) -> int:
        return self._tissue.now_tick

    def read(self, until_tick: int | None) -> Iterator[wire.Frame]:
        goal_tick = self.now_tick() + self._frame_ticks
        if until_tick is not None:
            yield from self._run_to(min(goal_tick, self._on_grid(until_tick)))
            return
        wall_tick = (time.perf_counter() - self._started_at) * self._tissue.ticks_per_second
        for _ in range(20):  # catch up, but keep listening
            if goal_tick > wall_tick:
                return
            yield from self._run_to(goal_tick)
            goal_tick += self._frame_ticks

    def start(self, command: wire.Command) -> None:
        tissue, stimulus = self._tissue, command.stimulus
        onset_tick = self._on_grid(command.onset_tick)
        if onset_tick > command.deadline_tick:
            self._ack = wire.Ack(id=command.id, status="rejected", reason="it cannot start in time")
            return
        length = wire.length_ticks(stimulus, tissue.ticks_per_second)
        index = self._sites.index(command.site)
        true_onset_tick = self._on_grid(onset_tick + (self._dirt.late_ticks if self._dirt else 0))
        if isinstance(stimulus, wire.LightPulse):
            assert isinstance(tissue, TakesLight)
            tissue.illuminate(index, true_onset_tick, length, power_mw=stimulus.power_mw)
        else:
            assert isinstance(tissue, TakesCurrent)
            tissue.stimulate(
                index,
                true_onset_tick,
                length,
                amplitude_ua=stimulus.amplitude_ua,
                phase_width_us=stimulus.phase_width_us,
                frequency_hz=stimulus.frequency_hz,
            )
        self._train = _Train(command, onset_tick, onset_tick + length)

    def outcome(self) -> wire.Ack | None:
        ack, self._ack = self._ack, None
        return ack

    def stop(self) -> None:
        self._tissue.cancel()
        train, self._train = self._train, None
        if train is None:
            return
        id = train.command.id
        if train.begun:
            self._ack = wire.Ack(
                id=id, status="unknown", onset_tick=train.onset_tick, reason="it was cut short"
            )
            self._note("cut", train)
        else:
            self._ack = wire.Ack(id=id, status="rejected", reason="it was recalled before onset")

    def _run_to(self, goal_tick: int) -> Iterator[wire.Frame]:
        while (start_tick := self.now_tick()) < goal_tick:
            train = self._train
            if train and not train.begun and start_tick >= train.onset_tick:
                train.begun = True
                recovered_tick = self._on_grid(train.offset_tick + self._ms(_RECOVERY_MS))
                # Light is recorded through: its response within the pulse is the point.
                if isinstance(train.command.stimulus, wire.BiphasicTrain):
                    self._blanked_until_tick = recovered_tick
                if self._dirt:
                    self._dirt.add_train(train.onset_tick, train.offset_tick)
                self._note("start", train)
            edges = [goal_tick, self._blanked_until_tick, train.onset_tick if train else 0]
            stop_tick = min(edge for edge in edges if edge > start_tick)
            ticks, indices = self._tissue.advance(stop_tick)
            if self._dirt:
                ticks, indices = self._dirt.spoil(ticks, indices, stop_tick)
            lfp = wire.Lfp.of(*self._field.last_lfp()) if self._field else None
            if train and stop_tick >= train.offset_tick:
                id, self._train = train.command.id, None
                self._ack = wire.Ack(id=id, status="delivered", onset_tick=train.onset_tick)
            if start_tick < self._blanked_until_tick:
                yield wire.Gap(start_tick=start_tick, stop_tick=stop_tick, reason="blanked")
            elif self._counts:
                shape = (stop_tick - start_tick) // self._grid_ticks, len(self._tissue.channels)
                counts = np.zeros(shape, dtype=np.uint16)
                np.add.at(counts, ((ticks - start_tick) // self._grid_ticks, indices), 1)
                yield wire.CountFrame.of(start_tick, stop_tick, counts, lfp)
            else:
                yield wire.SpikeFrame.of(start_tick, stop_tick, ticks, indices, lfp)

    def _note(self, event: str, train: _Train) -> None:
        if self._log:
            line = {"event": event, "tick": self.now_tick(), "time": time.time()}
            with self._log.open("a", encoding="utf-8") as file:
                print(json.dumps(line | train.command.model_dump(exclude={"type"})), file=file)

    def _ms(self, milliseconds: float) -> int:
        return round(milliseconds * self._tissue.ticks_per_second / 1000)

    def _on_grid(self, tick: int) -> int:
        return math.ceil(tick / self._grid_ticks) * self._grid_ticks
