"""Choose the reader for a path, and check what it gives."""

from pathlib import Path

from rig.recordings import spike_table
from rig.recordings.model import Progress, Recording
from rig.recordings.options import ReadOptions
from rig.recordings.selection import select


def read_recording(
    path: Path | str, options: ReadOptions | None = None, progress: Progress | None = None
) -> Recording:
    """Read a recording in any known format, and `select` from it what the options ask for."""
    options = options or ReadOptions()
    return select(spike_table.read(Path(path), options, progress), options)
