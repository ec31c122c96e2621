"""Choosing, dropping and pooling the channels of a recording."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from rig.errors import RigError
from rig.recordings.names import electrodes_by_name, listing, match, natural_key
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Recording


def regroup(recording: Recording, names: Sequence[str | None]) -> Recording:
    """Give each channel a new name: None drops it, and channels of one name become one."""
    channels = sorted({name for name in names if name is not None}, key=natural_key)
    number = {name: index for index, name in enumerate(channels)}
    new_index = np.array([-1 if name is None else number[name] for name in names], dtype=np.int32)
    first = np.unique(new_index, return_index=True)[1][-len(channels) :]
    spikes, positions_um = recording.spikes, recording.positions_um
    channel_index = new_index[spikes.channel_index]
    kept = channel_index >= 0

    def of_first(texts: tuple[str, ...] | None) -> tuple[str, ...] | None:
        return texts and tuple(texts[index] for index in first)

    return replace(
        recording,
        channels=tuple(channels),
        whole=None,
        spikes=replace(
            spikes,
            ticks=spikes.ticks[kept],
            channel_index=channel_index[kept],
            count=spikes.count[kept],
            n_channels=len(channels),
        ),
        positions_um=None if positions_um is None else positions_um[first],
        electrodes=of_first(recording.electrodes),
        labels=of_first(recording.labels),
        wells=of_first(recording.wells),
    )


def only(recording: Recording, kept: Sequence[bool]) -> Recording:
    pairs = zip(recording.channels, kept, strict=True)
    return regroup(recording, [name if is_kept else None for name, is_kept in pairs])


def ids_clash(recording: Recording) -> bool:
    """Whether some id is both an electrode's and that of a unit which lies elsewhere."""
    electrodes = {*(recording.electrodes or ()), *recording.all_electrodes}
    pairs = zip(recording.channels, recording.electrodes or recording.channels, strict=True)
    return any(unit != electrode and unit in electrodes for unit, electrode in pairs)


def choose(recording: Recording, options: ReadOptions) -> Recording:
    """Apply `--channels`, `--electrodes`, `--wells` and `--cluster-labels`."""
    units, electrodes = recording.channels, recording.electrodes
    kept = np.ones(len(units), dtype=bool)
    if options.channels:
        namings = [units, electrodes or units]
        if ids_clash(recording):
            namings = [namings[options.pool_units]]
            recording = recording.noting(
                "--channels names electrodes, since the units are pooled"
                if options.pool_units
                else "--channels names units (--electrodes chooses by electrode)"
            )
        kept &= _matching("--channels", options.channels, namings)
    if options.electrodes:
        if recording.is_sorted and not electrodes:
            raise RigError("--electrodes cannot apply: the file does not say where its units lie")
        kept &= _matching("--electrodes", options.electrodes, [electrodes or units])
    if options.wells:
        if not recording.wells:
            raise RigError("--wells cannot apply, because the recording has no wells: leave it out")
        kept &= _matching("--wells", options.wells, [recording.wells])
    recording, labelled = _labelled(recording, options.cluster_labels)
    if not (kept := kept & labelled).any():
        raise RigError(
            "no channel meets all of --channels, --electrodes, --wells and --cluster-labels"
        )
    return recording if kept.all() else only(recording, kept.tolist())


def _labelled(recording: Recording, wanted: Sequence[str]) -> tuple[Recording, Sequence[bool]]:
    labels = Counter(recording.labels or ())
    offered = listing(f"{label} ({count})" for label, count in sorted(labels.items()))
    if not wanted:
        if len(labels) > 1:
            recording = recording.noting(
                f"all units are used (--cluster-labels chooses): {offered}"
            )
        return recording, [True] * len(recording.channels)
    chosen = {label.casefold() for label in wanted}
    if not chosen & labels.keys():
        raise RigError(
            f"--cluster-labels: no unit is labelled {listing(wanted)}: the labels are {offered}"
        )
    if absent := sorted(chosen - labels.keys()):
        recording = recording.noting(f"no unit is labelled {listing(absent)}")
    return recording, [label in chosen for label in recording.labels or ()]


def _matching(flag: str, patterns: Sequence[str], namings: Sequence[Sequence[str]]) -> np.ndarray:
    kept = np.zeros(len(namings[0]), dtype=bool)
    spelled = match(patterns, (name for names in namings for name in names))
    for pattern in patterns:
        exact = spelled.get(pattern)
        found = np.any(
            [
                [name == exact if exact else _fits(name, pattern) for name in names]
                for names in namings
            ],
            axis=0,
        )
        if not found.any():
            ids = listing(dict.fromkeys(namings[0]))
            raise RigError(f"{flag} {pattern} matches no {flag[2:-1]}: they are {ids}")
        kept |= found
    return kept


def _fits(name: str, pattern: str) -> bool:
    if (span := re.fullmatch(r"(\d+)-(\d+)", pattern)) and name.isdecimal():
        return int(span[1]) <= int(name) <= int(span[2])
    return fnmatchcase(name.casefold(), pattern.casefold())


def pool(recording: Recording) -> Recording:
    """Make the electrodes the channels. A site that named a unit moves to its electrode."""
    if recording.electrodes:
        electrodes, basis = list(recording.electrodes), "the file's electrodes"
    elif named := electrodes_by_name(recording.channels):
        electrodes, basis = named, "their names"
    elif recording.positions_um is not None:
        first_at: dict[tuple, str] = {}
        wells = recording.wells or [""] * len(recording.channels)
        places = zip(wells, recording.positions_um.tolist(), recording.channels, strict=True)
        electrodes = [first_at.setdefault((well, *point), name) for well, point, name in places]
        basis = "their positions"
    else:
        raise RigError(
            "--pool-units needs to know each unit's electrode, and this file does not say: "
            "give a --layout in which the units of an electrode share its position"
        )
    renamed = dict(zip(recording.channels, electrodes, strict=True))
    is_named = basis != "their positions"  # or else each is still known by one of its units
    stimulations = tuple(
        replace(each, electrode=None if is_named else each.electrode)
        if each.electrode
        else replace(each, site=renamed.get(each.site or "", each.site))
        for each in recording.stimulations
    )
    pooled = regroup(recording, electrodes)
    return replace(
        pooled,
        stimulations=stimulations,
        electrodes=None,
        labels=None,
        is_sorted=recording.is_sorted and not is_named,
    ).noting(f"pooled {len(renamed)} units into {len(pooled.channels)} electrodes, by {basis}")
