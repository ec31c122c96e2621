"""An option either takes effect or is refused."""

from rig.errors import RigError
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Recording, chosen

# The options that only some recordings can use. The others refuse for themselves.
_NEEDS = {
    "time_unit": ("--time-unit", "the file has a clock of its own, or no times"),
    "sample_rate_hz": ("--sample-rate", "no times are sample numbers of an unknown rate"),
    "bin_width_ms": ("--bin-width-ms", "the file holds spike times, or states its own bins"),
    "channel_axis": ("--channel-axis", "the spikes are not in a matrix without a column of times"),
    "time_column": ("--time-column", "the spikes are not in columns to choose from"),
    "channel_column": ("--channel-column", "the spikes are not in columns to choose from"),
    "decimal": ("--decimal", "no text table is read"),
    "threshold_sd": ("--threshold-sd", "the file holds no wideband voltage that can be read"),
    "stim_time_unit": ("--stim-time-unit", "no onsets come from a table or an array"),
    "external_sites": ("--external-sites", "no stimulation has a site"),
    "site_ids": ("--site-ids", "it is for the stimulation sites of a recording of sorted units"),
    "ttl_polarity": ("--ttl-polarity", "no digital line with both its edges was chosen"),
    "train_gap_ms": ("--train-gap-ms", "there is no stimulation"),
    "restarts": ("--restarts", "the file's clock does not restart"),
    "ignore_wells": ("--ignore-wells", "the recording has no wells"),
}


def refuse(recording: Recording, options: ReadOptions) -> None:
    heeded, unset = set(recording.heeded), ReadOptions()
    spikes = recording.spikes
    # To repeat what the file says is no mistake.
    if options.sample_rate_hz == spikes.ticks_per_second:
        heeded.add("sample_rate_hz")
    for name, (flag, reason) in _NEEDS.items():
        if name not in heeded and getattr(options, name) != getattr(unset, name):
            raise RigError(f"{flag} cannot apply, because {reason}: leave it out")
    for name in options.arrays:
        if chosen(name) not in heeded:
            raise RigError(
                f"--array {name} cannot apply, because the file has no such array, stream or "
                "segment to choose: leave it out"
            )
