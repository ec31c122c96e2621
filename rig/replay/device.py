"""A recording as a lockstep device with no stimulator."""

import uuid
from collections import deque
from collections.abc import Iterator

import numpy as np
from pydantic import ValidationError

from rig import wire
from rig.analysis.scoring import parse_stimulus
from rig.device import Device
from rig.errors import RigError
from rig.recordings import Recording
from rig.replay.fields import FieldCutter
from rig.validation import explain

_FRAME_S = 0.5
_MAX_FRAME_VALUES = 400_000
#: Markers go out this early, which is more than any margin that masks the rest before them.
_MARKER_LEAD_S = 11.0


class RecordingDevice(Device):
    def __init__(self, recording: Recording, name: str) -> None:
        self._recording, self._name = recording, name
        self._spikes = spikes = recording.spikes
        self._now_tick = spikes.start_tick
        self._markers = deque(sorted(recording.stimulations, key=lambda each: each.onset_tick))
        self._is_binned = spikes.resolution_ticks > 1 or bool((spikes.count != 1).any())
        bins = spikes.bin_ticks(_FRAME_S * 1000) // spikes.resolution_ticks
        if self._is_binned:
            bins = max(min(bins, _MAX_FRAME_VALUES // spikes.n_channels), 1)
            if spikes.count.max(initial=0) > 65_535:
                raise RigError("counts above 65,535 a bin cannot be replayed: use analyze")
        self._fields = FieldCutter(recording) if recording.lfp else None
        if self._fields:
            stream = self._fields.description
            fitting_ticks = _MAX_FRAME_VALUES // len(stream.channels) * stream.ticks_per_sample
            bins = max(min(bins, int(fitting_ticks) // spikes.resolution_ticks), 1)
        self._frame_ticks = bins * spikes.resolution_ticks

    def describe(self) -> wire.Description:
        positions_um = self._recording.positions_um
        try:
            return wire.Description(
                name=self._name[:200],
                stream=uuid.uuid4().hex,
                channels=list(self._recording.channels),
                positions_um=None if positions_um is None else positions_um.tolist(),
                ticks_per_second=self._spikes.ticks_per_second,
                bin_ticks=self._spikes.resolution_ticks,
                now_tick=self._now_tick,
                lockstep=True,
                lfp=self._fields.description if self._fields else None,
            )
        except ValidationError as error:
            raise RigError(f"{self._name} cannot be streamed: {explain(error)}") from error

    def now_tick(self) -> int:
        return self._now_tick

    def read(self, until_tick: int | None) -> Iterator[wire.Frame | wire.Marker | wire.End]:
        assert until_tick is not None
        if self._fields and (edge_tick := self._fields.next_edge(self._now_tick)) is not None:
            until_tick = min(until_tick, edge_tick)
        frame = self._next_frame(until_tick)
        if self._fields and not isinstance(frame, wire.Gap):
            lfp = self._fields.cut(frame.start_tick, frame.stop_tick)
            frame = frame.model_copy(update={"lfp": lfp})
        self._now_tick = frame.stop_tick
        is_last = frame.stop_tick >= self._spikes.stop_tick
        horizon_tick = frame.stop_tick + _MARKER_LEAD_S * self._spikes.ticks_per_second
        while self._markers and (is_last or self._markers[0].onset_tick < horizon_tick):
            each = self._markers.popleft()
            yield wire.Marker(
                onset_tick=int(each.onset_tick),
                offset_tick=int(each.offset_tick),
                site=each.site,
                sham=each.sham,
                triggered=each.triggered,
                role=each.role,
                stimulus=parse_stimulus(each.stimulus),
            )
        yield frame
        if is_last:
            yield wire.End()

    def _next_frame(self, until_tick: int) -> wire.Frame:
        spikes, start_tick = self._spikes, self._now_tick
        edges, step = spikes.observed.ravel(), spikes.resolution_ticks
        position = int(np.searchsorted(edges, start_tick, side="right"))
        edge_tick = int(edges[position])
        if position % 2 == 0 or edge_tick - start_tick < step:
            stop_tick = min(edge_tick, until_tick)
            return wire.Gap(start_tick=start_tick, stop_tick=stop_tick, reason="lost")
        bins = min(-((start_tick - until_tick) // step), (edge_tick - start_tick) // step)
        stop_tick = start_tick + min(bins * step, self._frame_ticks)
        if self._is_binned:
            counts, _ = spikes.binned(step, start_tick, (stop_tick - start_tick) // step)
            return wire.CountFrame.of(start_tick, stop_tick, counts)
        first, last = np.searchsorted(spikes.ticks, [start_tick, stop_tick])
        if last - first > _MAX_FRAME_VALUES:
            stop_tick = max(int(spikes.ticks[first + _MAX_FRAME_VALUES]), start_tick + 1)
            last = np.searchsorted(spikes.ticks, stop_tick)
        events = slice(first, last)
        return wire.SpikeFrame.of(
            start_tick, stop_tick, spikes.ticks[events], spikes.channel_index[events]
        )
