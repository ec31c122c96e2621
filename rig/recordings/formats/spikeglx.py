"""SpikeGLX: one probe's .ap.bin, with its field potentials and the NI card's digital lines.

neo parses the .meta files. Its own reader is not used: it cannot open one probe by itself, leaves
each stream on its own clock, and in version 0.14.6 fails on NP1110 probes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError, import_extra
from rig.recordings import disk, lines, wideband
from rig.recordings.formats import kilosort
from rig.recordings.names import choose
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Events, Line, Progress, Recording, Signal, chosen

_PROBE_SYNC_BIT = 6
_BLOCK_ROWS = 2**18
_FULL_SCALE = 32_768


@dataclass(frozen=True)
class _Stream:
    meta_file: Path
    meta: dict[str, Any]
    samples: NDArray[np.int16]

    @property
    def rate_hz(self) -> float:
        return float(self.meta.get("imSampRate") or self.meta["niSampRate"])

    def columns(self, *kinds: str) -> dict[int, str]:
        """Each one's number in the probe's or the card's own count."""
        names = (entry.partition(";")[0] for entry in self.meta["snsChanMap"])
        return {index: name[2:] for index, name in enumerate(names) if name.startswith(kinds)}

    def signal(self, gains_uv: NDArray) -> Signal:
        used = self.columns("AP", "LF")
        ids, columns = tuple(used.values()), list(used)
        return Signal.of(ids, self.rate_hz, 0.0, self.samples, gains_uv[columns], columns)

    def blocks(self, column: int) -> Iterator[tuple[NDArray, NDArray]]:
        for first in range(0, len(self.samples), _BLOCK_ROWS):
            values = np.array(self.samples[first : first + _BLOCK_ROWS, column])
            yield (first + np.arange(len(values))) / self.rate_hz, values

    def digital_lines(self) -> dict[str, Events]:
        words = list(self.columns("XD", "SY"))
        return lines.of_sampled_words(self.blocks(words[0])) if words else {}


def read(path: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    if path.is_file() and not path.name.endswith(".ap.meta"):
        raise RigError(f"{path} is not a probe's spike band: give the .ap.bin or .ap.meta file")
    files = [path] if path.is_file() else disk.below(path, "*.ap.meta")
    named = {each.name.removesuffix(".ap.meta"): each for each in files}
    wanted = options.arrays if len(named) > 1 else ()
    name = choose(
        str(path), "probes or runs, each on its own clock", dict.fromkeys(named, ""), wanted
    )
    notices = [f"{named[name]}: times count from the first sample of this file"]
    probe = _open(named[name], notices)
    with disk.parsing(probe.meta_file, "SpikeGLX file"):
        recording = _spikes(probe, options, progress).heeding(chosen(name))
        if lfp := disk.child(probe.meta_file.parent, f"{name}.lf.bin"):
            recording = replace(recording, lfp=_field_potentials(lfp, notices))
        folders = (probe.meta_file.parent, probe.meta_file.parent.parent)
        card_name = f"{name.rpartition('.')[0]}.nidq.bin"
        card = next(filter(None, (disk.child(folder, card_name) for folder in folders)), None)
        # The probe's own line takes a pass over its whole file, and so is read only when needed.
        is_needed = bool(options.ttl_line or options.stim_events)
        if card:
            events = _card_lines(_open(card.with_suffix(".meta"), notices), probe, is_needed)
        else:
            events = probe.digital_lines() if is_needed else {}
    return replace(recording, events=events).noting(*notices)


def _open(meta_file: Path, notices: list[str]) -> _Stream:
    neo = import_extra("neo.rawio.spikeglxrawio", "files")
    data = meta_file.with_suffix(".bin")
    if not data.is_file() or not data.stat().st_size:
        raise RigError(f"{meta_file} describes {data.name}, which is missing or empty")
    with disk.parsing(meta_file, "SpikeGLX file"):
        meta = neo.read_meta_file(meta_file)
        if isinstance(meta["snsChanMap"], str):  # neo splits it only if its key has a tilde
            meta["snsChanMap"] = meta["snsChanMap"].strip("()").split(")(")[1:]
        size, width = data.stat().st_size, int(meta["nSavedChans"])
        if width != len(meta["snsChanMap"]):
            raise ValueError("its count of channels is not that of its channel map")
        if size != int(meta.get("fileSizeBytes", size)):
            notices.append(f"{data} may be truncated: its size is not that in its .meta file")
        return _Stream(
            meta_file, meta, np.memmap(data, "<i2", "r", shape=(size // 2 // width, width))
        )


def _field_potentials(data: Path, notices: list[str]) -> tuple[Signal, ...]:
    neo = import_extra("neo.rawio.spikeglxrawio", "files")
    try:
        stream = _open(data.with_suffix(".meta"), notices)
        with disk.parsing(data, "SpikeGLX file, or of a probe whose gains are unknown"):
            facts = neo.extract_stream_info(stream.meta_file, stream.meta | {"fileName": data.name})
            return (stream.signal(facts["channel_gains"]),)
    except RigError as error:
        notices.append(f"not used: {error}")
        return ()


def _spikes(probe: _Stream, options: ReadOptions, progress: Progress | None) -> Recording:
    """Use a sorting that lies beside the signal and can be of no other, or else detect spikes."""
    home = probe.meta_file.parent
    sortings = disk.below(home, "spike_times.npy")
    if len(sortings) == len(disk.below(home, "*.ap.bin")) == 1 and not options.threshold_sd:
        folder, runs = sortings[0].parent, np.array([[0, 0, len(probe.samples)]])
        recording = kilosort.read(folder, replace(options, sample_rate_hz=probe.rate_hz), progress)
        return kilosort.on_clock(replace(recording, notices=()), folder, runs)
    signal = probe.signal(np.ones(probe.samples.shape[1]))  # the threshold is in SD of the noise
    recording = wideband.detect(
        str(probe.meta_file.with_suffix(".bin")), [signal], options, progress
    )
    try:
        with disk.parsing(probe.meta_file, "description of a probe"):
            contacts = import_extra("probeinterface", "files").read_spikeglx(probe.meta_file)
            places = dict(zip(signal.channels, contacts.contact_positions, strict=True))
    except RigError as error:
        return recording.noting(f"the channels have no positions, because {error}")
    return replace(recording, positions_um=np.array([places[each] for each in recording.channels]))


def _card_lines(card: _Stream, probe: _Stream, is_needed: bool) -> dict[str, Events]:
    """The card's crystal is not the probe's. Both record one square wave, which ties them."""
    events = card.digital_lines()
    if not is_needed:
        return events
    own_s, theirs = _sync_onsets_s(card, events), probe.digital_lines()
    probe_s = theirs.get(lines.ttl_name(_PROBE_SYNC_BIT + 1), Events(np.zeros(0))).onsets_s
    own_s, probe_s = own_s[own_s > 0], probe_s[probe_s > 0]
    if min(len(own_s), len(probe_s)) < 2:
        fault = "they are on the NI card's clock, and the card and the probe share no sync pulses"
        return {name: replace(each, fault=fault) for name, each in events.items()}
    period_s = float(np.median(np.diff(own_s)))
    nearest = np.searchsorted(probe_s, own_s - period_s / 2).clip(max=len(probe_s) - 1)
    leads_s = probe_s[nearest] - own_s
    paired = np.abs(leads_s) < period_s / 4
    if paired.mean() < 0.5 or (~paired).sum() > 2 + len(paired) / 100:
        fault = "they are on the NI card's clock, whose sync pulses do not match the probe's"
        return {name: replace(each, fault=fault) for name, each in events.items()}

    def moved(line: Line) -> Events:
        shifts_s = np.interp(line.times_s, own_s[paired], leads_s[paired])
        shifts_s[0] = 0  # the level at the start is no edge
        return lines.pulses(line.times_s + shifts_s, line.high)

    return {name: moved(each.line) for name, each in events.items() if each.line}


def _sync_onsets_s(card: _Stream, digital: dict[str, Events]) -> NDArray:
    meta = card.meta
    number = int(meta.get("syncNiChan", -1))
    if meta.get("syncNiChanType") == "1":  # an analog input
        level = float(meta["syncNiThresh"]) / float(meta["niAiRangeMax"]) * _FULL_SCALE
        blocks = ((times_s, values > level) for times_s, values in card.blocks(number))
        digital, number = lines.of_sampled_words(blocks), 0
    return digital.get(lines.ttl_name(number + 1), Events(np.zeros(0))).onsets_s
