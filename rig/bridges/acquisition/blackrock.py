"""A Blackrock Cerebus processor, through pycbsdk 10."""

import time
from collections import deque
from typing import Any

from rig.bridges.acquisition.base import (
    SILENCE_S,
    SYNC,
    Acquisition,
    Batch,
    Collector,
    Edge,
    choose_channels,
)
from rig.bridges.settings import BlackrockSettings
from rig.device import CounterUnwrapper
from rig.errors import RigError, import_extra

_TICKS_PER_SECOND = 30_000
_NOISE_UNIT = 255
_POLL_S = 0.005
#: A spike's packet follows its waveform, and packets of different channels are not in order.
_DISORDER_TICKS = 300
#: A step back of more than this is a clock that was reset.
_RESET_TICKS = 3000


class Blackrock(Acquisition):
    name = "Blackrock Cerebus"
    ticks_per_second = _TICKS_PER_SECOND

    def __init__(self, settings: BlackrockSettings, mapped: list[str] | None) -> None:
        """`mapped` holds the channels of the array's map, if the rig file names one."""
        self._settings = settings
        self._wanted = settings.channels or mapped
        self._sdk = import_extra("pycbsdk", "blackrock")
        self._session: Any = None
        #: Nanoseconds, then the channel of a spike or else the digital input's word.
        self._events: deque[tuple[int, int | None, int]] = deque(maxlen=1_000_000)

    def connect(self) -> None:
        sdk, processor = self._sdk, self._settings.processor
        try:
            self._session = session = sdk.Session(sdk.DeviceType[processor.upper()])
            numbers = session.get_matching_channel_ids(sdk.ChannelType.FRONTEND)
            self._events.clear()
            session.on_event(sdk.ChannelType.FRONTEND)(self._on_spike)
            if self._settings.sync_line is not None:
                session.on_event(sdk.ChannelType.DIGITAL_IN)(self._on_digital_input)
        except OSError as error:
            raise RigError(
                f"pycbsdk cannot load its library ({error}): set CBSDK_LIB_PATH to libcbsdk"
            ) from error
        except RuntimeError as error:
            raise RigError(
                f"cannot reach the {processor} ({error}): check its power, its cable "
                "and this computer's address on the instrument network"
            ) from error
        self.channels = choose_channels(self._wanted, [str(n) for n in numbers], self.name)
        self._index = {int(channel): index for index, channel in enumerate(self.channels)}
        self._collector = Collector(self.name)
        self._unwrap = CounterUnwrapper()  # older processors count in 32 bits
        self._last_tick: int | None = None
        self._losses = self._sync_level = 0
        self._advanced_at = time.monotonic()

    def read(self) -> Batch | None:
        time.sleep(_POLL_S)
        try:
            nanoseconds, stats = self._session.time, self._session.stats
        except RuntimeError as error:
            raise RigError(str(error)) from error
        now_s, losses = time.monotonic(), stats.packets_dropped + stats.shmem_overruns
        if now_s - self._advanced_at > SILENCE_S:
            raise RigError("its clock stands still")
        if not nanoseconds:  # no packet has come yet
            return None
        newest_tick, last_tick = self._tick(nanoseconds), self._last_tick
        if newest_tick != last_tick:
            self._last_tick, self._advanced_at = newest_tick, now_s
        if last_tick is None or losses != self._losses or newest_tick < last_tick - _RESET_TICKS:
            self._losses = losses
            self._take_events(newest_tick)
            # What was dropped may be newer than anything that has come.
            self._collector.skip_to(newest_tick + 2 * _DISORDER_TICKS)
            return None
        # The session's time runs ahead of its callbacks: trust it only while they are idle.
        complete_tick = min(self._take_events(newest_tick) or last_tick, last_tick)
        return self._collector.cut(complete_tick - _DISORDER_TICKS, newest_tick, now_s)

    def disconnect(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            session.close()

    # These two run on the library's thread, and are given views of memory that it reuses.
    def _on_spike(self, header: Any, data: Any) -> None:
        if header.type != _NOISE_UNIT:
            self._events.append((header.time, header.chid, 0))

    def _on_digital_input(self, header: Any, data: Any) -> None:
        self._events.append((header.time, None, data[0] | data[1] << 8))

    def _take_events(self, newest_tick: int) -> int | None:
        """Hand the waiting events to the collector. Returns the tick of the last."""
        tick, ticks, indices = None, [], []
        for _ in range(len(self._events)):
            nanoseconds, number, word = self._events.popleft()
            tick = self._tick(nanoseconds)
            if tick > newest_tick + SILENCE_S * _TICKS_PER_SECOND:
                continue  # from before a reset
            if number is None:
                level = word >> (self._settings.sync_line or 0) & 1
                if level != self._sync_level:
                    self._sync_level = level
                    self._collector.add_edge(Edge(tick, SYNC, level))
            elif number in self._index:
                ticks.append(tick)
                indices.append(self._index[number])
        self._collector.add_spikes(ticks, indices)
        return tick

    def _tick(self, nanoseconds: int) -> int:
        # In integers: a float cannot hold nanoseconds since 1970.
        return self._unwrap((nanoseconds * _TICKS_PER_SECOND + 500_000_000) // 1_000_000_000)
