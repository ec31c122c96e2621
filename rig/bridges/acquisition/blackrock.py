"""A Blackrock Cerebus processor, through pycbsdk 10.3 or later."""

import re
import time
from collections import deque
from functools import partial
from typing import Any

from rig.bridges.acquisition.base import (
    SILENCE_S,
    SYNC,
    Acquisition,
    Batch,
    Collector,
    Edge,
    Unusable,
    choose_channels,
)
from rig.bridges.acquisition.probe import Probe
from rig.config.hardware import BlackrockSettings
from rig.device import CounterUnwrapper
from rig.errors import RigError, import_extra

_TICKS_PER_SECOND = 30_000
_NOISE_UNIT = 255
_POLL_S = 0.005
#: A spike's packet follows its waveform, and packets of different channels are not in order.
_DISORDER_TICKS = 300
#: A step back of more than this is a clock that was reset.
_RESET_TICKS = 3000
#: Earlier versions pass ticks off as nanoseconds on protocols 4.0 and 4.1.
_LEAST_VERSION = [10, 3]
#: The clock is timed over each of these in turn, until it is right: a stall spoils only one.
_TIMING_S = (0.2, 0.5, 1.0)


class Blackrock(Acquisition):
    name = "Blackrock Cerebus"
    ticks_per_second = _TICKS_PER_SECOND

    def __init__(self, settings: BlackrockSettings, mapped: list[str] | None) -> None:
        """`mapped` holds the channels of the array's map, if the rig file names one."""
        self._settings = settings
        self._wanted = settings.channels or mapped
        self._sdk = import_extra("pycbsdk", "blackrock")
        version = getattr(self._sdk, "__version__", "0")  # 0 if it was built from a checkout
        if [1] < [int(part) for part in re.findall(r"\d+", version)] < _LEAST_VERSION:
            raise RigError(f"pycbsdk is version {version}, but 10.3 or later is needed: upgrade it")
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
            if self._settings.sync_line is not None or self.probe:
                session.on_event(sdk.ChannelType.DIGITAL_IN)(self._on_digital_input)
            self._unwrap = CounterUnwrapper()  # older processors count in 32 bits
            self._check_clock()
            if self.probe:
                self._attach(self.probe)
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
        self._last_tick: int | None = None
        self._losses = self._sync_level = 0
        self._advanced_at = time.perf_counter()

    def read(self) -> Batch | None:
        time.sleep(_POLL_S)
        try:
            nanoseconds, stats = self._session.time, self._session.stats
        except RuntimeError as error:
            raise RigError(str(error)) from error
        now_s, losses = time.perf_counter(), stats.packets_dropped + stats.shmem_overruns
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

    def _check_clock(self) -> None:
        """The library can be another than the package's, through CBSDK_LIB_PATH."""
        for seconds in _TIMING_S:
            time.sleep(10 * _POLL_S)  # for the first packet
            first_ns, began_at = self._session.time, time.perf_counter()
            time.sleep(seconds)
            speed = (self._session.time - first_ns) / 1e9 / (time.perf_counter() - began_at)
            if first_ns and 0.5 < speed < 2:
                return
        if first_ns and speed > 0:
            raise Unusable(
                f"the {self._settings.processor}'s clock runs at {speed:.2g} times real time: "
                "use the library of pycbsdk 10.3 or later, and play files at their own speed"
            )

    def _attach(self, probe: Probe) -> None:
        """Voltage comes only for the channels that Central samples at 30 kHz."""
        probe.add_words(0, [0])  # the port is reported only when it changes
        for rate in (self._sdk.SampleRate.SR_RAW, self._sdk.SampleRate.SR_30kHz):
            if channels := [str(number) for number in self._session.get_group_channels(rate)]:
                self._session.on_group_batch(rate)(partial(self._on_samples, probe, channels))
                return

    def _on_samples(self, probe: Probe, channels: list[str], samples: Any, times_ns: Any) -> None:
        probe.voltage.append((self._tick(int(times_ns[0])), channels, samples[:, : len(channels)]))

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
                if self.probe:
                    self.probe.add_words(tick, [word])
                if (level := self._settings.sync_level(word)) != self._sync_level:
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
