"""Kilosort and Phy folders, which are NumPy arrays and tables.

neo 0.14.6 is not used: it fails on a public folder that has only times, clusters and labels.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings import assemble, clock, disk
from rig.recordings.columns import Role
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Progress, Recording
from rig.recordings.table import Table
from rig.text import read_text

# The file and its column, the more trusted last: curation in Phy overrides Kilosort's label.
_LABELS = (
    ("cluster_info.tsv", "kslabel"),
    ("cluster_group.tsv", "kslabel"),
    ("cluster_KSLabel.tsv", "kslabel"),
    ("cluster_groups.csv", "group"),
    ("cluster_info.tsv", "group"),
    ("cluster_group.tsv", "group"),
)
_CLUSTER = Role("cluster", ("clusterid", "id"))
_RATE_LINE = re.compile(
    r"""^\s*sample_rate\s*=\s*(?:[\w.]+\()?['"]?(\d+\.?\d*(?:e[-+]?\d+)?)['"]?\)?\s*;?\s*(?:#.*)?$""",
    re.MULTILINE | re.IGNORECASE,
)


def read(folder: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    rate, notices = _sample_rate(folder, options)
    samples = disk.load_vector(folder, "spike_times.npy")
    clusters = disk.load_vector(folder, "spike_clusters.npy", "spike_templates.npy")
    disk.check_lengths(folder, samples, clusters)
    ticks = clock.to_ticks(samples, 1, str(folder))
    if not clock.is_whole(samples) or not clock.is_whole(clusters):
        raise RigError(f"{folder} has fractions where Kilosort writes sample and cluster numbers")
    channel, ids = pd.factorize(clusters.astype(np.int64))
    names = [str(number) for number in ids]
    labels: dict[str, str] = {}
    for file, column in _LABELS:
        labels |= _by_cluster(folder, file, column)
    try:
        electrodes, positions_um, wired = _places(folder, names, channel)
    except RigError as error:
        electrodes, positions_um, wired = None, None, ()
        notices.append(f"the units have no positions, because {error}")
    recording = assemble.from_events(
        str(folder),
        names,
        channel,
        ticks,
        rate,
        electrodes=electrodes,
        labels=[labels.get(name, "unsorted").casefold() for name in names],
        positions_um=positions_um,
        is_sorted=True,
    )
    return replace(recording, all_electrodes=wired).noting(*notices).heeding("sample_rate_hz")


def on_clock(recording: Recording, folder: Path, runs: NDArray[np.int64]) -> Recording:
    """A sorter counts rows of a data file. `runs` has the first row, sample number and length
    of each unbroken run of that file.
    """
    spikes = recording.spikes
    first_rows, first_samples, lengths = runs.T
    run = np.maximum(np.searchsorted(first_rows, spikes.ticks, side="right") - 1, 0)
    ticks = spikes.ticks + (first_samples - first_rows)[run]
    observed = np.column_stack([first_samples, first_samples + lengths])
    if ticks[-1] >= observed[-1, 1] or (np.diff(observed.ravel()) <= 0).any():
        raise RigError(f"the sorting in {folder} does not fit the signal: name that folder itself")
    moved = replace(spikes, ticks=ticks, observed=observed).within(observed)
    return replace(recording, spikes=moved, heeded=frozenset()).noting(f"spikes come from {folder}")


def _sample_rate(folder: Path, options: ReadOptions) -> tuple[float, list[str]]:
    """`params.py` is Python, but it is only ever searched as text."""
    params = disk.child(folder, "params.py")
    found = _RATE_LINE.findall(read_text(params)) if params and params.stat().st_size else []
    stated, given = float(found[-1]) if found else None, options.sample_rate_hz
    if stated and given and stated != given:
        return given, [f"--sample-rate {given:g} is used, although {params} says {stated:g}"]
    if rate := given or stated:
        return rate, []
    why = f"{params} gives no number for sample_rate" if params else f"{folder} has no params.py"
    raise RigError(f"{why}, so the sampling rate is unknown: give it with --sample-rate HZ")


def _by_cluster(folder: Path, file: str, column: str) -> dict[str, str]:
    path = disk.child(folder, file)
    if path is None or not path.stat().st_size:
        return {}
    values = Role(column, (column,))
    table = Table(path, (_CLUSTER, values), "point")
    cluster, value = table.find(_CLUSTER), table.find(values)
    if cluster is None or value is None:
        return {}
    table.load([value])
    table.keep_rows_with([cluster])
    rows = zip(table.numbers(cluster), table.texts(value, required=False), strict=True)
    return {f"{number:.0f}": text for number, text in rows if text}


def _places(
    folder: Path, names: list[str], channel: NDArray
) -> tuple[list[str] | None, NDArray | None, tuple[str, ...]]:
    """Each unit's electrode, numbered from 0 as in the data file; its position; every electrode."""
    with disk.parsing(folder, "Kilosort folder"):
        wiring = None
        if disk.child(folder, "channel_map.npy"):
            wiring = disk.load_vector(folder, "channel_map.npy").astype(int).tolist()
        if templates := disk.child(folder, "templates.npy"):
            rows = _peak_rows(folder, disk.load_npy(templates), names, channel)
            numbers = [wiring[row] for row in rows] if wiring else rows
        elif (listed := _by_cluster(folder, "cluster_info.tsv", "ch")).keys() >= set(names):
            numbers = [int(float(listed[name])) for name in names]
            rows = [wiring.index(number) for number in numbers] if wiring else numbers
        else:
            return None, None, ()
        positions = disk.child(folder, "channel_positions.npy")
        positions_um = disk.load_npy(positions)[rows, :2] if positions else None
        # The map leaves out the channels that were not sorted, as a stimulated one may not be.
        every = range(max(wiring) + 1) if wiring and max(wiring) < assemble.MAX_CHANNELS else ()
        return list(map(str, numbers)), positions_um, tuple(map(str, every))


def _peak_rows(folder: Path, templates: NDArray, names: list[str], channel: NDArray) -> list[int]:
    """Where each unit's commonest template is largest. A merged unit has several templates."""
    if disk.child(folder, "spike_templates.npy"):
        template = disk.load_vector(folder, "spike_templates.npy").astype(np.int64)
        pairs = pd.DataFrame({"unit": channel, "template": template}).value_counts().reset_index()
        commonest = pairs.drop_duplicates("unit").sort_values("unit")["template"].tolist()
    else:
        commonest = [int(name) for name in names]
    rows = [int(np.nan_to_num(np.ptp(templates[each], axis=0)).argmax()) for each in commonest]
    if sparse := disk.child(folder, "template_ind.npy"):
        return disk.load_npy(sparse)[commonest, rows].astype(int).tolist()
    return rows
