"""MaxWell's MaxOne and MaxTwo: the spikes that MaxLab Live detected.

The voltage is not read, since it is compressed by a plugin of MaxWell's own.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rig.errors import RigError
from rig.recordings import assemble, clock, disk, lines, pauses, wideband
from rig.recordings.names import choose, of_well
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Events, Recording, chosen

_OLD_RATE_HZ = 20_000.0


def read(file: Any, source: str, options: ReadOptions) -> Recording:
    if "wells" not in file:  # the format of 2016
        recording = _spikes(source, {"": (file["mapping"], file["proc0/spikeTimes"])}, _OLD_RATE_HZ)
        return replace(recording, events=_digital(file.get("bits"), _OLD_RATE_HZ))
    names = sorted({name for well in file["wells"].values() for name in well})
    wanted = options.arrays if len(names) > 1 else ()
    name = choose(
        source, "recordings, each of its own electrodes", dict.fromkeys(names, ""), wanted
    )
    wells = {well: group[name] for well, group in file["wells"].items() if name in group}
    (rate,) = {float(each["settings/sampling"][0]) for each in wells.values()}
    tables = {well: (each["settings/mapping"], each["spikes"]) for well, each in wells.items()}
    recording = _spikes(source, tables, rate).heeding(chosen(name))
    events = _digital(file.get(f"bits/{name.removeprefix('rec')}"), rate)
    for well, each in wells.items():
        if len(frames := each.get("groups/routed/frame_nos", ())):
            spans = np.cumsum(wideband.runs(frames)[:, 1:], axis=1)
            recording = pauses.between(recording, spans / rate, "the frame numbers")
        if len(marks := each.get("events", ())):
            key = "events" if len(wells) == 1 else f"{well}/events"
            events[key] = Events(disk.whole(marks)["frameno"] / rate)
    return replace(recording, events=events)


def _spikes(source: str, wells: dict[str, tuple[Any, Any]], rate_hz: float) -> Recording:
    """A spike has the number of an amplifier, and the mapping says which electrode that served."""
    names: list[str] = []
    of_wells, places, frames, channel, lost = [], [], [], [], 0
    for well, (mapping, spikes) in wells.items():
        routed, found = pd.DataFrame(disk.whole(mapping)), disk.whole(spikes)
        routed = (
            routed[routed["channel"] >= 0].drop_duplicates("channel").drop_duplicates("electrode")
        )
        row = pd.Index(routed["channel"]).get_indexer(found["channel"])
        lost += int((row < 0).sum())
        frames.append(found["frameno"][row >= 0])
        channel.append(row[row >= 0] + len(names))
        ids = routed["electrode"].astype(str)
        names += list(ids) if len(wells) == 1 else [of_well(well, each) for each in ids]
        of_wells += [well] * len(routed)
        places.append(routed[["x", "y"]].to_numpy(float))
    if lost and not any(map(len, frames)):
        raise RigError(f"{source} has spikes only on amplifiers that are routed to no electrode")
    recording = assemble.from_events(
        source,
        names,
        np.concatenate(channel),
        clock.to_ticks(np.concatenate(frames), 1, source),
        rate_hz,
        positions_um=np.vstack(places),
        wells=of_wells if len(wells) > 1 else None,
    )
    if lost:
        recording = recording.noting(
            f"{source}: left out {lost:,} spike(s) of amplifiers with no electrode of their own"
        )
    return recording.noting(
        f"{source}: times are frame numbers ÷ {rate_hz:g} Hz, and begin at "
        f"{recording.span_s[0]:.1f} s"
    )


def _digital(bits: Any, rate_hz: float) -> dict[str, Events]:
    if not hasattr(bits, "dtype") or not len(bits):
        return {}
    rows = disk.whole(bits)
    return lines.of_words(rows["frameno"] / rate_hz, rows["bits"].astype(np.int64))
