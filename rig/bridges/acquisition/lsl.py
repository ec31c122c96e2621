"""A Lab Streaming Layer stream of voltage or of spike counts, and a stream of our trials."""

import json
import os
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig import wire
from rig.bridges.acquisition.base import (
    SILENCE_S,
    SYNC,
    Acquisition,
    Batch,
    Collector,
    Unusable,
    choose_channels,
)
from rig.config.hardware import LslSettings
from rig.errors import RigError, import_extra
from rig.recordings.names import listing

MARKER_STREAM = "fcf-rig trials"
#: Of the programs on one computer only one hears a query to 127.0.0.1, so each port is asked too.
THIS_COMPUTER_ONLY = """\
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[ports]
IPv6 = disable
[log]
level = -2
"""
_SEARCHES_S = (0.3, 1.0, 3.0)
_ANSWER_S = 5.0
_BUFFER_S = 5
_POLL_S = 0.004
_MOST_PULL_S = 0.1
#: A clock this fine for counts, so that onsets and gaps are not rounded to bins.
_TICKS_PER_MS = 30
_MOST_COUNT = 1000


class Lsl(Acquisition):
    """LSL has no sample counter. Samples are counted, and a jump in their stamps is a loss."""

    name = "Lab Streaming Layer"

    def __init__(self, settings: LslSettings) -> None:
        self._settings = settings
        self._lsl = _load_library(settings.discovery)
        self._inlet: Any = None
        self._detector: Any = None
        #: The newest sample's tick and its stamp, on this computer's LSL clock.
        self._newest: tuple[int, float] | None = None
        self._outlet: Any = None
        self.announces_trials = settings.markers
        if settings.bin_ms:
            self.bin_ticks = round(settings.bin_ms * _TICKS_PER_MS)

    def connect(self) -> None:
        lsl, settings = self._lsl, self._settings
        try:
            self._inlet = inlet = lsl.StreamInlet(
                self._find(), _BUFFER_S, recover=False, processing_flags=lsl.proc_clocksync
            )
            self._take_description(inlet.info(_ANSWER_S))
            inlet.time_correction(_ANSWER_S)  # the first takes a while, and no sample should wait
            inlet.open_stream(_ANSWER_S)
        except RuntimeError as error:
            raise RigError(
                f"the stream {settings.stream!r} was found, but does not answer ({error}): "
                "let its TCP and UDP ports through the firewall"
            ) from error
        if settings.markers and self._outlet is None:
            source = f"{MARKER_STREAM} of {settings.stream}"  # a recorder reconnects by this
            info = lsl.StreamInfo(MARKER_STREAM, "Markers", 1, lsl.IRREGULAR_RATE, "string", source)
            self._outlet = lsl.StreamOutlet(info)
        self._collector, self._is_broken = Collector(self.name), True
        self._heard_at = time.perf_counter()

    def read(self) -> Batch | None:
        time.sleep(_POLL_S)
        try:
            samples, stamps = self._inlet.pull_chunk(0.0, self._most_samples, as_numpy=True)
        except RuntimeError as error:
            raise RigError(f"the stream {self._settings.stream!r} has ended") from error
        if not len(stamps):
            if time.perf_counter() - self._heard_at > SILENCE_S:
                raise RigError(f"the stream {self._settings.stream!r} sends nothing")
            return None
        self._heard_at = time.perf_counter()
        start_tick, samples = self._place(samples, stamps)
        stop_tick = start_tick + len(samples) * self.bin_ticks
        if self._settings.bin_ms:
            self._take_counts(start_tick, samples[:, self._columns])
        else:
            self._take_voltage(start_tick, samples)
        return self._collector.cut(stop_tick, stop_tick, self._heard_at)

    def announce(self, trial: wire.TrialOver) -> None:
        if self._outlet and self._newest:
            newest_tick, stamp = self._newest
            fields = trial.model_dump(exclude={"type", "onset_tick", "offset_tick"})
            fields["duration_s"] = (trial.offset_tick - trial.onset_tick) / self.ticks_per_second
            onset = stamp + (trial.onset_tick - newest_tick) / self.ticks_per_second
            self._outlet.push_sample([json.dumps(fields)], onset)

    def disconnect(self) -> None:
        self._inlet = None

    def close(self) -> None:
        self._inlet = self._outlet = None

    def _find(self) -> Any:
        wanted = self._settings.stream
        for seconds in _SEARCHES_S:
            streams = self._lsl.resolve_streams(seconds)
            if len(found := [each for each in streams if each.name() == wanted]) > 1:
                raise RigError(
                    f"{len(found)} streams are called {wanted!r}: rename or end the others"
                )
            if found:
                return found[0]
        names = listing(repr(each.name()) for each in streams if each.name() != MARKER_STREAM)
        hint = ', or set discovery = "network"' if self._settings.discovery == "machine" else ""
        raise RigError(f"no LSL stream is called {wanted!r} (found: {names}): start it{hint}")

    def _take_description(self, info: Any) -> None:
        settings, rate_hz = self._settings, info.nominal_srate()
        if not rate_hz or info.channel_format() == self._lsl.cf_string:
            raise Unusable(f"the stream {settings.stream!r} must hold numbers at a regular rate")
        if settings.bin_ms and abs(rate_hz * settings.bin_ms / 1000 - 1) > 1e-3:
            raise Unusable(
                f"the stream {settings.stream!r} has a sample every {1000 / rate_hz:g} ms, "
                f"but the rig file has bin_ms = {settings.bin_ms:g}"
            )
        labels = _labels(info)
        if settings.sync_channel:
            choose_channels([settings.sync_channel], labels, self.name)
            self._sync_column = labels.index(settings.sync_channel)
        neural = [label for label in labels if label != settings.sync_channel]
        self.channels = choose_channels(settings.channels, neural, self.name)
        self._columns = [labels.index(channel) for channel in self.channels]
        self.ticks_per_second = rate_hz * self.bin_ticks
        self._most_samples = max(round(_MOST_PULL_S * rate_hz), 1)
        if not settings.bin_ms and self._detector is None:
            from rig.bridges.acquisition.detection import SpikeDetector

            self._detector = SpikeDetector(len(self.channels), rate_hz, settings.threshold_sd)

    def _place(self, samples: NDArray, stamps: NDArray) -> tuple[int, NDArray]:
        """The samples that follow the last break, if there is one among them, and their tick."""
        step_ticks, step_s = self.bin_ticks, self.bin_ticks / self.ticks_per_second
        last_tick, last_stamp = self._newest or (-step_ticks, stamps[0] - step_s)
        missing_s = np.diff(stamps, prepend=last_stamp) - step_s
        breaks = np.flatnonzero(missing_s > self._settings.jitter_ms / 1000)
        first, start_tick = int(breaks[-1]) if len(breaks) else 0, last_tick + step_ticks
        if len(breaks) or self._is_broken:
            steps = max(round(float(stamps[first] - last_stamp) / step_s), 1)
            start_tick, self._is_broken = last_tick + steps * step_ticks, False
            self._collector.skip_to(start_tick)
        self._newest = start_tick + (len(stamps) - first - 1) * step_ticks, float(stamps[-1])
        return start_tick, samples[first:]

    def _take_counts(self, start_tick: int, counts: NDArray) -> None:
        is_count = (counts >= 0) & (counts <= _MOST_COUNT) & (counts == np.round(counts))
        if not is_count.all():
            raise Unusable(
                f"the stream {self._settings.stream!r} holds {counts[~is_count][0]:g}, which is "
                "no count of spikes: send whole counts, or leave out bin_ms for voltage"
            )
        bins, indices = counts.nonzero()
        repeats = counts[bins, indices].astype(int)
        self._collector.add_spikes(
            start_tick + bins.repeat(repeats) * self.bin_ticks, indices.repeat(repeats)
        )

    def _take_voltage(self, start_tick: int, samples: NDArray) -> None:
        voltage, stimulated = samples[:, self._columns], None
        if self._settings.sync_channel:
            words = np.nan_to_num(samples[:, self._sync_column]).round().astype(np.int64)
            levels = self._settings.sync_level(words)
            self._collector.add_levels(SYNC, start_tick, levels)
            stimulated = levels.astype(bool)
            if self.probe:
                self.probe.add_words(start_tick, words)
        if self.probe:
            self.probe.voltage.append((start_tick, self.channels, voltage))
        if (spikes := self._detector.detect(start_tick, voltage, stimulated)) is None:
            self._collector.skip_to(start_tick + len(samples))
        else:
            self._collector.add_spikes(*spikes)


def _labels(info: Any) -> list[str]:
    """The stream's own, or 1, 2, … if it has none."""
    labels, channel = [], info.desc().child("channels").child("channel")
    while not channel.empty():
        labels.append(channel.child_value("label"))
        channel = channel.next_sibling("channel")
    if not any(labels):
        return [str(number) for number in range(1, info.channel_count() + 1)]
    if len(labels) != info.channel_count() or len(set(labels) - {""}) != len(labels):
        raise Unusable(f"the stream {info.name()!r} must give each channel a label of its own")
    return labels


def _load_library(discovery: str) -> ModuleType:
    """liblsl reads its configuration once, at its first use. A lab's own LSLAPICFG is kept."""
    if discovery == "network" or "LSLAPICFG" in os.environ:
        return _import_pylsl()
    with TemporaryDirectory() as folder:
        (path := Path(folder, "lsl_api.cfg")).write_text(THIS_COMPUTER_ONLY, encoding="ascii")
        os.environ["LSLAPICFG"] = str(path)
        try:
            lsl = _import_pylsl()
            lsl.protocol_version()  # which is such a use
        finally:
            del os.environ["LSLAPICFG"]
    return lsl


def _import_pylsl() -> ModuleType:
    try:
        return import_extra("pylsl", "lsl")
    except RuntimeError as error:
        raise RigError("pylsl cannot find liblsl: install it, and set PYLSL_LIB to it") from error
