"""Turns a device's frames into blocks that tile one clock which never runs backwards."""

import math
from collections.abc import Callable

import numpy as np

from rig import wire
from rig.store.chunks import Block
from rig.store.records import Epoch

#: How fast a live device's clock may gain on the computer's, and lose, without it being a fault.
MOST_GAIN, _LOSS = 0.02, 0.001
#: Ticks that go missing faster than the wall clock runs were skipped, not lost.
_SKIP_S = 0.1


class Ingest:
    """Lost frames become gaps, repeated and reordered ones are dropped, and a clock that jumps
    starts a new epoch. It has no sockets and reads no clock.
    """

    def __init__(
        self,
        device: wire.Description,
        now_tick: int,
        clock_jump_s: float,
        on_block: Callable[[Block], None],
        on_epoch: Callable[[Epoch], None],
        on_jump: Callable[[str], None],
    ) -> None:
        self.now_tick = now_tick
        self.epoch: Epoch | None = None
        self.frames = self.lost_frames = self.late_frames = 0
        #: How much later than usual the newest frame arrived.
        self.delay_s = 0.0
        #: How far the device's clock has run ahead of the computer's, over all epochs.
        self.gained_s = 0.0
        self._device = device
        self._clock_jump_s = clock_jump_s
        self._on_block, self._on_epoch, self._on_jump = on_block, on_epoch, on_jump
        self._joining: tuple[str, int] | None = None
        self._sequence: int | None = None
        self._usual_lag_s: float | None = None
        self._least_lag_s = self._last_wall_s = 0.0

    @property
    def offset_ticks(self) -> int:
        return self.epoch.offset_ticks if self.epoch else 0

    @property
    def is_joining(self) -> bool:
        return self._joining is not None

    def join(self, device: wire.Description, not_before_tick: int) -> None:
        """Follow this stream from its next frame on."""
        self._joining = device.stream, not_before_tick
        if device.lockstep:
            self._align(device.now_tick)  # no frame will come until we know what to ask for

    def accept_delay(self) -> None:
        """Take the present delay as the usual one."""
        self._usual_lag_s = None

    def take(self, frame: wire.Frame, wall_s: float) -> bool:
        """True if the frame was accepted. Raises MalformedMessage, having changed nothing."""
        events = self._events(frame)
        lfp = None if frame.type == "gap" or not frame.lfp else self._lfp(frame, frame.lfp)
        if self._joining:
            self._align(frame.start_tick)
        offset = self.offset_ticks
        start_tick, stop_tick = frame.start_tick + offset, frame.stop_tick + offset
        is_new = self._sequence is None or frame.sequence > self._sequence
        if start_tick < self.now_tick:
            if not is_new:
                self.late_frames += 1
                return False
            return self._jump((start_tick - self.now_tick) / self._device.ticks_per_second)
        if not self._device.lockstep:
            before_s, ahead_s = self.gained_s, self._ahead_of_wall_s(stop_tick, wall_s)
            is_loss = frame.type == "gap" and frame.reason == "lost"
            skipped_ticks = (stop_tick if is_loss else start_tick) - self.now_tick
            skipped_s = skipped_ticks / self._device.ticks_per_second
            if ahead_s > self._clock_jump_s or min(self.gained_s - before_s, skipped_s) > _SKIP_S:
                return self._jump(ahead_s)
        if is_new and self._sequence is not None:
            self.lost_frames += frame.sequence - self._sequence - 1
        self._sequence = frame.sequence
        self.frames += 1
        self._fill_to(start_tick)
        self.now_tick = stop_tick
        if events is None:
            self._on_block(Block.gap(start_tick, stop_tick))
        else:
            self._on_block(Block(start_tick, stop_tick, True, *events, lfp))
        return True

    def _align(self, device_tick: int) -> None:
        assert self._joining
        (stream, not_before_tick), epoch = self._joining, self.epoch
        self._joining = self._sequence = self._usual_lag_s = None
        not_before_tick = max(not_before_tick, self.now_tick)
        if epoch is None:
            self.epoch = Epoch(self.now_tick, self.now_tick - device_tick, stream)
        elif epoch.stream != stream or device_tick + epoch.offset_ticks < not_before_tick:
            # The true gap is unknown. The shortest is the safe guess for the gate's limits.
            start_tick = not_before_tick + self._device.bin_ticks
            self.epoch = Epoch(start_tick, start_tick - device_tick, stream)
        if self.epoch and self.epoch is not epoch:
            self._on_epoch(self.epoch)
        self._fill_to(device_tick + self.offset_ticks)

    def _jump(self, by_s: float) -> bool:
        assert self.epoch
        stream = self.epoch.stream
        self._joining = stream, self.now_tick
        self.epoch = Epoch(self.now_tick, self.epoch.offset_ticks, "")  # matches no stream
        self._on_jump(f"the device's clock jumped by {by_s:+.3f} s")
        return False

    def _fill_to(self, tick: int) -> None:
        if tick > self.now_tick:
            gap, self.now_tick = Block.gap(self.now_tick, tick), tick
            self._on_block(gap)

    def _ahead_of_wall_s(self, tick: int, wall_s: float) -> float:
        lag_s = wall_s - tick / self._device.ticks_per_second
        if self._usual_lag_s is None:
            self._usual_lag_s = self._least_lag_s = lag_s
            self._last_wall_s = wall_s
        usual_s = self._usual_lag_s
        elapsed_s, self._last_wall_s = wall_s - self._last_wall_s, wall_s
        usual_s += min(max(lag_s - usual_s, -MOST_GAIN * elapsed_s), _LOSS * elapsed_s)
        self._usual_lag_s = usual_s
        # Delays only ever add to the lag, so a new low is time that the device has made up.
        least_s = self._least_lag_s + _LOSS * elapsed_s
        self.gained_s += min(max(least_s - lag_s, 0.0), self._clock_jump_s)
        self._least_lag_s = min(least_s, lag_s)
        self.delay_s = lag_s - self._least_lag_s
        return usual_s - lag_s

    def _events(self, frame: wire.Frame) -> tuple[np.ndarray, np.ndarray, np.ndarray | None] | None:
        if frame.type == "gap":
            return None
        n_channels, bin_ticks = len(self._device.channels), self._device.bin_ticks
        length = frame.stop_tick - frame.start_tick
        if length > wire.messages.MAX_FRAME_TICKS:
            raise wire.MalformedMessage(f"a frame of {length:,} ticks is too long")
        if frame.type == "counts":
            if length % bin_ticks or len(frame.counts) != 2 * n_channels * (length // bin_ticks):
                raise wire.MalformedMessage("the counts do not fill the frame's bins and channels")
            counts = np.frombuffer(frame.counts, "<u2")
            (cells,) = (counts != 0).nonzero()
            bins, channel_index = np.divmod(cells, n_channels)
            return bins * bin_ticks, channel_index, counts[cells]
        if len(frame.channels) % 2 or len(frame.offsets) != 2 * len(frame.channels):
            raise wire.MalformedMessage("offsets and channels do not hold the same spikes")
        if bin_ticks != 1 and frame.channels:
            raise wire.MalformedMessage("spike times came from a device that described counts")
        offsets = np.frombuffer(frame.offsets, "<u4")
        channel_index = np.frombuffer(frame.channels, "<u2")
        if len(offsets) and (_largest(offsets) >= length or _largest(channel_index) >= n_channels):
            raise wire.MalformedMessage("a spike lies outside the frame or the channels")
        return offsets, channel_index, None

    def _lfp(self, frame: wire.Frame, lfp: wire.Lfp) -> tuple[int, np.ndarray]:
        stream = self._device.lfp
        if stream is None or not lfp.samples or len(lfp.samples) % (4 * len(stream.channels)):
            raise wire.MalformedMessage("the LFP does not fit the described channels")
        samples = np.frombuffer(lfp.samples, "<f4").reshape(-1, len(stream.channels))
        last_tick = lfp.first_tick + math.floor((len(samples) - 1) * stream.ticks_per_sample)
        if lfp.first_tick < frame.start_tick or last_tick >= frame.stop_tick:
            raise wire.MalformedMessage("an LFP sample lies outside its frame")
        return lfp.first_tick - frame.start_tick, samples


def _largest(values: np.ndarray) -> int:
    # Several times quicker than `max` on the few values of a short frame.
    largest: int = values.item(values.argmax())
    return largest
