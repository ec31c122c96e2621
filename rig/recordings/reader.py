"""Read one file or several, and check the times that they give."""

import math
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from os import PathLike
from pathlib import Path

from rig.errors import RigError
from rig.file_names import by_name
from rig.recordings import channels, formats, joining, markers, pauses, sites
from rig.recordings.names import listing, natural_key
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Progress, Recording
from rig.recordings.selection import select

MAX_SPAN_S = 31 * 86_400
_STRAY_S = 3600


def read_recording(
    path: Path | str | Sequence[Path | str],
    options: ReadOptions | None = None,
    progress: Progress | None = None,
) -> Recording:
    """Read a recording in any known format, and `select` from it what the options ask for.

    Several files are joined by channel id, with the time between them missing.
    """
    options = options or ReadOptions()
    given = [Path(path)] if isinstance(path, str | PathLike) else list(map(Path, path))
    paths = [file for each in given for file in formats.split_files(each)]
    if not paths or len({each.resolve() for each in paths}) < len(paths):
        raise RigError(f"give each file of a recording once, and not {listing(paths)}")
    files = {str(each): _read_file(each, options, progress) for each in paths}
    source = " + ".join(map(str, given))
    if len(files) == 1:
        recording = finish(files.popitem()[1], source, options)
    else:
        recording = _joined(files, source, options)
    named = [*paths, options.stim, options.layout]
    return replace(recording, notices=tuple(by_name(each, named) for each in recording.notices))


def finish(recording: Recording, source: str, options: ReadOptions) -> Recording:
    """What follows the reading of any source."""
    recording = select(recording, options)
    if recording.settings is not None:  # a session, whose own record of time is complete
        return recording
    _refuse_absurd_times(recording, source)
    return pauses.long_silences(recording)


def _read_file(given: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    path = given
    try:
        module, path = formats.of(given)
        recording = import_module(f"{formats.__name__}.{module}").read(path, options, progress)
    except OSError as error:
        raise RigError(f"cannot read {error.filename or path}: {error.strerror}") from error
    except MemoryError:
        raise RigError(f"{path} does not fit in this computer's memory: split it") from None
    if recording.settings is not None:
        return recording
    if module == "kilosort" and path not in (given, given.parent):
        recording = recording.noting(f"read the sorting in {path}")
    recording = joining.at_restarts(recording, str(path), options)
    if module in ("tables", "arrays"):
        recording = markers.set_aside(recording, str(path))
    return pauses.shown_by_file(recording)


def _joined(files: dict[str, Recording], source: str, options: ReadOptions) -> Recording:
    if options.pool_units and all(each.electrodes for each in files.values()):
        # Files that were sorted apart share their electrodes, and not their units.
        by_unit = replace(options, wells=())
        files = {
            name: channels.pool(channels.choose(each, by_unit)) for name, each in files.items()
        }
        options = replace(options, pool_units=False, channels=(), electrodes=(), cluster_labels=())
    recording = finish(joining.join(files), source, options)
    if recording.is_sorted:
        recording = recording.noting(
            "a unit of one id is taken for the same neuron in every file: "
            "if they were sorted apart, give --pool-units"
        )
    return _without_partial(recording, joining.not_throughout(list(files.values())))


def _without_partial(recording: Recording, partial: set[str]) -> Recording:
    """A channel that was not recorded in some file would seem silent there.

    A site is kept, since an electrode is often taken off its amplifier to be stimulated.
    """
    partial &= set(recording.channels)
    stimulated = {each.site for each in recording.stimulations if not each.electrode}
    stimulated.update(unit for units in sites.units_on(recording).values() for unit in units)
    if dropped := sorted(partial - stimulated, key=natural_key):
        if len(dropped) == len(recording.channels):
            raise RigError(f"none of the channels {listing(dropped)} is in every file")
        kept = [name not in dropped for name in recording.channels]
        recording = channels.only(recording, kept).noting(
            f"left out the channels that are not in every file: {listing(dropped)}"
        )
    if partial & stimulated and recording.rest_ticks is None:
        first, spikes = recording.parts[0], recording.spikes
        stop_tick = round(first.stop_s * spikes.ticks_per_second)
        recording = replace(recording, rest_ticks=(spikes.start_tick, stop_tick)).noting(
            f"the rest is {first.name} alone, since the sites "
            f"{listing(sorted(partial & stimulated))} are not in every file"
        )
    return recording


def _refuse_absurd_times(recording: Recording, source: str) -> None:
    """Analyses allocate by duration, so one wild time must be stopped here."""
    ticks, rate = recording.spikes.ticks, recording.spikes.ticks_per_second
    if len(ticks) >= 3:
        fringe = min(max(len(ticks) // 1000, 5), len(ticks) // 3)
        first, low, high, last = (ticks[[0, fringe, -1 - fringe, -1]] / rate).tolist()
        if last - first > _STRAY_S + 10 * (high - low):
            stray = first if low - first > last - high else last
            raise RigError(
                f"{source} has a spike at {stray:.12g} s, far from the rest ({low:.12g} to "
                f"{high:.12g} s): correct it, or leave it out with --start-s or --stop-s"
            )
    start_s, stop_s = recording.span_s
    if stop_s - start_s > MAX_SPAN_S:
        days = math.ceil((stop_s - start_s) / 8640) / 10
        raise RigError(
            f"{source} runs from {start_s:.12g} to {stop_s:.12g} s, {days:,.1f} days, and the "
            f"limit is {MAX_SPAN_S // 86_400}: check the time unit, or choose a part with "
            "--start-s and --stop-s"
        )
