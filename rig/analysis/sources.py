"""From what a user names to the recording that is analysed."""

from collections.abc import Sequence
from pathlib import Path

from estimators.quality import screen_channels
from protocols.settings import ProtocolSettings
from rig.analysis.sessions import read_source
from rig.errors import RigError
from rig.recordings import ReadOptions, Recording, read_recording, sites
from rig.recordings.recording import Progress
from rig.store import is_session

#: Every predictor keeps a value for each pair of channels, and computes those of the active ones.
MAX_CHANNELS, MAX_ACTIVE_CHANNELS = 8192, 4096


def read_sources(
    paths: Sequence[Path], options: ReadOptions, progress: Progress | None = None
) -> Recording:
    """A session, a file, or the files of one recording."""
    if len(paths) == 1:
        return read_source(paths[0], options, progress)
    if session := next(filter(is_session, paths), None):
        raise RigError(f"{session} is a session, which stands alone: `batch` compares several")
    return read_recording(paths, options, progress)


def for_analysis(recording: Recording, settings: ProtocolSettings) -> Recording:
    """With a channel for each stimulated electrode, and within the limits of an analysis."""
    count = len(recording.channels)
    if count > MAX_ACTIVE_CHANNELS:
        active = count - len(screen_channels(recording.spikes))
        if count > MAX_CHANNELS or active > MAX_ACTIVE_CHANNELS:
            raise RigError(
                f"the recording has {count:,} channels, {active:,} of them active, and an analysis "
                f"takes {MAX_CHANNELS:,} with {MAX_ACTIVE_CHANNELS:,} active: "
                "choose fewer with --channels, --wells or --cluster-labels, or give --pool-units"
            )
    if settings.basis == "pulses":
        return recording  # these tell apart the units that one pulse reaches
    return sites.as_channels(recording)
