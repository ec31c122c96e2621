"""A plate's wells: which channels, and which stimuli, belong to each."""

from collections.abc import Iterator
from dataclasses import replace

from rig.recordings import channels
from rig.recordings.names import electrodes_by_name, natural_key
from rig.recordings.recording import Recording, Stimulation


def names_of(recording: Recording) -> list[str]:
    return sorted(set(recording.wells or ()), key=natural_key)


def place_stimulations(recording: Recording) -> Recording:
    """Give each stimulation the well in which its site lies."""
    if not recording.wells:
        return recording
    electrodes = recording.electrodes or electrodes_by_name(recording.channels) or ()
    of_channel = dict(zip(recording.channels, recording.wells, strict=True))
    of_electrode = dict(zip(electrodes, recording.wells, strict=False))
    wells = names_of(recording)

    def well_of(each: Stimulation) -> str | None:
        site = each.site or ""
        known = (of_electrode if each.electrode else of_channel).get(site)
        # An electrode with no spike is no channel, but its name may still begin with its well's.
        named = (well for well in wells if site.startswith(f"{well}_"))
        return known or each.well or next(named, None)

    placed = tuple(replace(each, well=well_of(each)) for each in recording.stimulations)
    return replace(recording, stimulations=placed)


def own_stimulations(recording: Recording) -> Recording:
    """Without those in wells of which no channel is left."""
    wells = {None, *(recording.wells or ())}
    kept = tuple(each for each in recording.stimulations if each.well in wells)
    if not recording.wells or len(kept) == len(recording.stimulations):
        return recording
    others = len(recording.stimulations) - len(kept)
    return replace(recording, stimulations=kept).noting(
        f"{others:,} stimulation(s) are in other wells, and are not used"
    )


def each_well(recording: Recording) -> Iterator[tuple[str, Recording]]:
    """Every well as a recording of its own. A stimulation with no well is given to them all."""
    for name in names_of(recording):
        own = channels.only(recording, [well == name for well in recording.wells or ()])
        yield name, replace(own_stimulations(own), wells=None, notices=(), lfp=())
