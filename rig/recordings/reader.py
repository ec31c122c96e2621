"""Choose the reader for a path, and check the times that it gives."""

import re
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from rig.errors import RigError
from rig.recordings import disk
from rig.recordings.model import Progress, Recording
from rig.recordings.options import ReadOptions
from rig.recordings.selection import select

MAX_SPAN_S = 31 * 86_400
_STRAY_S = 3600
_PAUSE_S = 600

# Modules of `formats`, by suffix. Any other file is tried as a text table.
_FORMATS = {
    ".nwb": "nwb",
    **dict.fromkeys([".nev", *(f".ns{number}" for number in range(1, 10))], "blackrock"),
    **dict.fromkeys([".plx", ".nex"], "plexon"),
    **dict.fromkeys([".npy", ".npz", ".mat"], "arrays"),
    ".oebin": "open_ephys",
}
_NOT_READ = {
    r"\.(pl2|nex5)": "save it as .plx or .nex",
    r"\.(xlsx?|ods)": "save the sheet as CSV",
    r"\.(pkl|pickle)": "a pickle can run code; save the arrays with numpy.savez",
    r"\.(cmp|json)": "if it is a layout, give it with --layout",
    r"\.spk": "export a spike list as CSV from the Axion software",
    r"\.(h5|hdf5|rhd|rhs|bin|continuous|spikes|smrx?|mcd)": "convert it to NWB, or sort it first",
}


def read_recording(
    path: Path | str, options: ReadOptions | None = None, progress: Progress | None = None
) -> Recording:
    """Read a recording in any known format, and `select` from it what the options ask for."""
    given = path = Path(path)
    options = options or ReadOptions()
    try:
        module, path = _format_of(path)
        recording = import_module(f"rig.recordings.formats.{module}").read(path, options, progress)
    except OSError as error:
        raise RigError(f"cannot read {error.filename or path}: {error.strerror}") from error
    except MemoryError:
        raise RigError(f"{path} does not fit in this computer's memory: split it") from None
    if module == "kilosort" and path not in (given, given.parent):
        recording = recording.noting(f"read the sorting in {path}")
    if options.bin_width_ms and recording.spikes.resolution_ticks == 1:
        recording = recording.noting(f"--bin-width-ms is not used: {path} holds spike times")
    recording = select(recording, options)
    if recording.settings is not None:  # a session, whose own record of time is complete
        return recording
    _refuse_absurd_times(recording, path)
    return _mask_pauses(recording)


def _format_of(path: Path) -> tuple[str, Path]:
    if not path.exists():
        raise RigError(f"{path} does not exist")
    if path.is_dir():
        if disk.child(path, "spike_times.npy"):
            return "kilosort", path
        if disk.below(path, "structure.oebin"):
            return "open_ephys", path
        if len(sortings := disk.below(path, "spike_times.npy")) == 1:
            return "kilosort", sortings[0].parent
        raise RigError(
            f"{path} is not one Kilosort folder (with spike_times.npy) or an Open Ephys folder "
            "(with structure.oebin): name the recording inside it"
        )
    if not path.stat().st_size:
        raise RigError(f"{path} is empty")
    name, suffix = path.name.lower(), path.suffix.lower()
    sorted_here = disk.child(path.parent, "spike_clusters.npy", "spike_templates.npy")
    if name == "params.py" or (name == "spike_times.npy" and sorted_here):
        return "kilosort", path.parent
    for pattern, advice in _NOT_READ.items():
        if re.fullmatch(pattern, suffix):
            raise RigError(f"{path} is not a kind of recording that can be read: {advice}")
    return _FORMATS.get(suffix, "tables"), path


def _refuse_absurd_times(recording: Recording, path: Path) -> None:
    """Analyses allocate by duration, so one wild time must be stopped here."""
    spikes = recording.spikes
    ticks, rate = spikes.ticks, spikes.ticks_per_second
    if len(ticks) >= 3:
        fringe = min(max(len(ticks) // 1000, 5), len(ticks) // 3)
        first, low, high, last = (ticks[[0, fringe, -1 - fringe, -1]] / rate).tolist()
        if last - first > _STRAY_S + 10 * (high - low):
            stray = first if low - first > last - high else last
            raise RigError(
                f"{path} has a spike at {stray:.12g} s, far from the rest ({low:.12g} to "
                f"{high:.12g} s): correct it, or leave it out with --start-s or --stop-s"
            )
    if (span_s := (spikes.stop_tick - spikes.start_tick) / rate) > MAX_SPAN_S:
        raise RigError(
            f"{path} runs from {spikes.start_tick / rate:.12g} to {spikes.stop_tick / rate:.12g} "
            f"s, {span_s / 86_400:,.0f} days, and the limit is {MAX_SPAN_S // 86_400}: "
            "check the time unit, or choose a part with --start-s and --stop-s"
        )


def _mask_pauses(recording: Recording) -> Recording:
    """When every channel falls silent for far too long, the recorder was not running."""
    spikes = recording.spikes
    longest = _PAUSE_S * spikes.ticks_per_second
    if len(spikes.ticks) < 2 or len(spikes.observed) != 1 or spikes.resolution_ticks > 1:
        return recording
    if not (np.diff(np.r_[spikes.ticks[::100], spikes.ticks[-1]]) > longest).any():
        return recording  # the usual case, at a hundredth of the cost
    gaps = np.diff(spikes.ticks)
    before = np.flatnonzero(gaps > longest)
    usual_gap = (gaps.sum() - gaps[before].sum()) / len(gaps)
    before = before[gaps[before] > 1000 * usual_gap]
    if not len(before):
        return recording
    pauses = np.column_stack([spikes.ticks[before] + 1, spikes.ticks[before + 1]])
    start_s, stop_s = pauses[0] / spikes.ticks_per_second
    return replace(recording, spikes=spikes.without(pauses)).noting(
        f"{len(pauses)} stretch(es) with no spike on any channel are masked as not recorded, "
        f"the first from {start_s:.1f} to {stop_s:.1f} s"
    )
