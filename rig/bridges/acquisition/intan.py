"""Intan RHX's spike and waveform ports."""

import select
import socket
import time

import numpy as np
from numpy.typing import NDArray

from rig.bridges.acquisition.base import (
    SILENCE_S,
    SYNC,
    Acquisition,
    Batch,
    Collector,
    Edge,
    choose_channels,
    open_socket,
)
from rig.bridges.acquisition.decimation import Decimator
from rig.bridges.rhx import NAME, Rhx
from rig.config.hardware import IntanSettings
from rig.device import CounterUnwrapper
from rig.errors import RigError

_SPIKE = np.dtype([("magic", "<u4"), ("name", "S5"), ("sample", "<u4"), ("id", "u1")])
_SPIKE_MAGIC, _WAVEFORM_MAGIC = 0x3AE2710F, 0x2EF07A08
_ARTEFACT = 128
_BLOCK_SAMPLES = 128
_NEGATIVE, _COMPLIANCE = 1 << 8, 1 << 15
_MICROVOLTS_PER_STEP = 0.195


class Intan(Acquisition):
    """Silence sends no spike bytes, so one channel's waveform is taken too, as the clock."""

    name = NAME

    def __init__(self, settings: IntanSettings, *, spikes: bool = True) -> None:
        self.rhx = Rhx(settings.host, settings.port)
        #: The channels whose stimulation waveform is read, from the next `connect` on.
        self.watched: list[str] = []
        self._settings = settings
        self._wants_spikes = spikes
        self._buffers: dict[socket.socket, bytearray] = {}

    def connect(self) -> None:
        rhx, settings = self.rhx, self._settings
        # Starting it is left to the operator: it may hold trains that a cable can trigger.
        if rhx.run_mode() == "Stop":
            raise RigError("RHX is stopped: press Run or Record")
        self.ticks_per_second = float(rhx.get("sampleratehertz")[0])
        available = rhx.amplifier_channels()
        self.channels = choose_channels(settings.channels, available, self.name)
        self._index = {channel.encode(): index for index, channel in enumerate(self.channels)}
        # Sorted, these are in the order of a frame's columns. The digital inputs come last.
        wide = [f"{each}.tcpdataoutputenabled" for each in self.channels]
        wide = wide if settings.lfp or self.probe else wide[:1]
        stim = {f"{each}.tcpdataoutputenabledstim": each for each in self.watched}
        outputs = sorted([*wide, *stim])
        self._wide_columns = [outputs.index(name) for name in wide]
        self._stim_columns = {outputs.index(name): channel for name, channel in stim.items()}
        if settings.lfp:
            self.decimator = Decimator(self.channels, self.ticks_per_second)
        if settings.sync_line is not None or self.probe:
            outputs.append("digital-in-01.tcpdataoutputenabled")
        frame = np.dtype([("sample", "<u4"), ("signals", "<u2", (len(outputs),))])
        self._block = np.dtype([("magic", "<u4"), ("frames", frame, _BLOCK_SAMPLES)])
        if self._wants_spikes:
            outputs += [f"{channel}.tcpdataoutputenabledspike" for channel in self.channels]
        rhx.do("execute clearalldataoutputs", *(f"set {name} true" for name in outputs))
        self._spikes = self._open("spike", settings.spike_port) if self._wants_spikes else None
        self._waveforms = self._open("waveform", settings.waveform_port)
        self._collector, self._unwrap = Collector(self.name, self.decimator), CounterUnwrapper()
        self._next_tick: int | None = None
        self._heard_at = time.perf_counter()

    def read(self) -> Batch | None:
        blocks = self._records(self._waveforms, self._block, _WAVEFORM_MAGIC, wait_s=0.1)
        if not len(blocks):
            if time.perf_counter() - self._heard_at > SILENCE_S:
                raise RigError("it sends no data: press Run or Record")
            return None
        self._heard_at = time.perf_counter()
        # RHX writes a stretch's spikes after its waveforms, so only earlier ones are all in.
        complete_tick = self._next_tick
        # Run by run, so that a computer that has fallen behind does less work and not more.
        breaks = np.flatnonzero(np.diff(blocks["frames"]["sample"][:, 0]) != _BLOCK_SAMPLES) + 1
        for run in np.split(blocks["frames"], breaks):
            self._take_frames(run.ravel())
        if self._spikes:
            self._take_spikes(self._records(self._spikes, _SPIKE, _SPIKE_MAGIC, wait_s=0))
        assert self._next_tick is not None
        if complete_tick is None or complete_tick > self._next_tick:
            return None
        return self._collector.cut(complete_tick, self._next_tick, self._heard_at)

    def disconnect(self) -> None:
        while self._buffers:
            self._buffers.popitem()[0].close()

    def close(self) -> None:
        self.disconnect()
        self.rhx.close()

    def _open(self, kind: str, port: int) -> socket.socket:
        # RHX answers before its other thread listens: only the connection shows that it does.
        self.rhx.ask([f"execute {verb}tcp{kind}dataoutput" for verb in ("disconnect", "connect")])
        advice = f"check the {kind} port under Network > Remote TCP Control > Data Output"
        connection = open_socket(self._settings.host, port, self.name, advice, SILENCE_S)
        self._buffers[connection] = bytearray()
        return connection

    def _records(self, port: socket.socket, layout: np.dtype, magic: int, wait_s: float) -> NDArray:
        buffer = self._buffers[port]
        while select.select([port], [], [], wait_s)[0]:
            if not (data := port.recv(2**20)):
                raise ConnectionError("it closed a data port")
            buffer += data
            wait_s = 0
        whole = len(buffer) - len(buffer) % layout.itemsize
        records = np.frombuffer(buffer[:whole], layout)
        del buffer[:whole]
        if (records["magic"] != magic).any():
            raise RigError("its data are not laid out as asked: leave its TCP outputs alone")
        return records

    def _take_frames(self, frames: NDArray) -> None:
        start_tick = self._unwrap(int(frames["sample"][0]))
        if start_tick != self._next_tick:
            self._collector.skip_to(start_tick)
        self._next_tick = start_tick + len(frames)
        signals = frames["signals"].astype(np.int32)
        if self.decimator:
            wide = signals[:, self._wide_columns] - 32_768
            self.decimator.add(start_tick, _MICROVOLTS_PER_STEP * wide)
        for column, channel in self._stim_columns.items():
            words = signals[:, column]
            steps = np.where(words & _NEGATIVE, -(words & 0xFF), words & 0xFF)
            self._collector.add_levels(channel, start_tick, steps)
            if len(limited := np.flatnonzero(words & _COMPLIANCE)):
                self._collector.add_edge(Edge(start_tick + int(limited[0]), channel, 0, True))
        if self._settings.sync_line is not None:
            self._collector.add_levels(SYNC, start_tick, self._settings.sync_level(signals[:, -1]))
        if self.probe:
            self.probe.add_words(start_tick, signals[:, -1])
            self.probe.voltage.append((start_tick, self.channels, signals[:, self._wide_columns]))

    def _take_spikes(self, records: NDArray) -> None:
        assert self._next_tick is not None
        horizon_tick = self._next_tick + SILENCE_S * self.ticks_per_second
        spikes = [
            (tick, self._index[name])
            for _, name, sample, id in records.tolist()
            if id != _ARTEFACT and name in self._index
            if (tick := self._unwrap(sample)) < horizon_tick  # or it is from before a restart
        ]
        if spikes:
            self._collector.add_spikes(*zip(*spikes, strict=True))
