"""Spikes as SpikeInterface and pynapple hold them, in memory or saved. Neither is imported."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings import array_files, assemble, clock, columns, disk, joining
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Progress, Recording
from rig.recordings.spike_list import Labels
from rig.text import read_text

_LABELS = ("quality", "KSLabel", "label")
_ELECTRODES = ("main_channel_id", "electrode", "extremum_channel", "ch", "channel")


def read(folder: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    """A folder from `sorting.save`."""
    with disk.parsing(folder, "SpikeInterface folder"):
        if archive := disk.child(folder, "sorting_cached.npz"):
            ids, spikes, rate = _in_archive(array_files.load(archive, []))
        else:
            facts = json.loads(read_text(folder / "numpysorting_info.json"))
            ids, rate = facts["unit_ids"], facts["sampling_frequency"]
            spikes = disk.load_npy(folder / "spikes.npy")
            disk.check_size(spikes.nbytes, str(folder))
        properties, notices = {}, []
        for file in sorted(folder.glob("properties/*.npy")):
            if file.stem in _LABELS + _ELECTRODES or columns.WELL.rank(file.stem) is not None:
                try:
                    properties[file.stem] = disk.load_npy(file)
                except RigError as error:
                    notices.append(f"not used: {error}")
        recording = _sorting(str(folder), ids, spikes, rate, properties, options)
    return recording.noting(*notices)


def from_archive(source: str, saved: Mapping[str, Any], options: ReadOptions) -> Recording | None:
    """None unless one of the two libraries wrote these arrays."""
    if {"unit_ids", "num_segment", "sampling_frequency"} <= saved.keys():
        return _sorting(source, *_in_archive(saved), {}, options)
    kind = str(saved.get("type", ""))
    if kind not in ("TsGroup", "Tsd", "TsdFrame") or not {"t", "start", "end"} <= saved.keys():
        return None
    times_s = np.ravel(saved["t"])
    support_s = np.column_stack([np.ravel(saved["start"]), np.ravel(saved["end"])])
    if kind == "TsdFrame":
        return _frame(source, times_s, saved)
    owners = np.ravel(saved["index" if kind == "TsGroup" else "d"])
    if not clock.is_whole(owners):
        raise RigError(f"{source} is a Tsd of measurements, and not of unit ids")
    ids = np.ravel(saved["keys"]) if "keys" in saved else np.unique(owners)
    recording = _group(source, ids, _places(owners, ids), times_s, support_s, {})
    if kind != "TsGroup":
        return recording
    return recording.noting(f"{source}: any metadata are pickled, and are left unread")


def _in_archive(saved: Mapping[str, Any]) -> tuple[NDArray, NDArray, float]:
    """A sorting's ids, spikes and rate."""
    ids = np.ravel(saved["unit_ids"])
    rows = [
        pd.DataFrame(
            {
                "sample_index": np.ravel(saved[f"spike_indexes_seg{number}"]),
                "unit_index": _places(np.ravel(saved[f"spike_labels_seg{number}"]), ids),
                "segment_index": number,
            }
        )
        for number in range(int(saved["num_segment"]))
    ]
    spikes = pd.concat(rows).to_records(index=False)
    return ids, spikes, float(saved["sampling_frequency"])


def from_object(spikes: Any, options: ReadOptions) -> Recording:
    """A SpikeInterface sorting or `SortingAnalyzer`, or a pynapple `TsGroup`."""
    if hasattr(spikes, "sorting"):
        spikes = spikes.sorting
    if hasattr(spikes, "to_spike_vector"):
        properties = {key: spikes.get_property(key) for key in spikes.get_property_keys()}
        vector, rate = spikes.to_spike_vector(), spikes.get_sampling_frequency()
        vector, notice = _on_its_own_clock(spikes, vector, rate)
        recording = _sorting("the sorting", spikes.unit_ids, vector, rate, properties, options)
        return recording.noting(*[notice] * bool(notice))
    if hasattr(spikes, "time_support") and hasattr(spikes, "keys"):
        ids = list(spikes.keys())
        times_s, unit = assemble.flatten([np.asarray(spikes[key].t) for key in ids])
        names = getattr(spikes, "metadata_columns", ())
        properties = {name: np.asarray(spikes.get_info(name)) for name in names}
        support_s = np.column_stack([spikes.time_support.start, spikes.time_support.end])
        recording = _group("the TsGroup", ids, unit, times_s, support_s, properties)
        return joining.at_restarts(recording, "the TsGroup", options)
    raise RigError(
        f"a {type(spikes).__name__} cannot be read: give a path, a list of paths, "
        "a data frame, a SpikeInterface sorting or a pynapple TsGroup"
    )


def _on_its_own_clock(sorting: Any, spikes: NDArray, rate: float) -> tuple[NDArray, str]:
    """A sorting counts samples from 0, but its times may begin elsewhere, and may have gaps."""
    moved = spikes.copy()
    for number in np.unique(spikes["segment_index"]).tolist() * hasattr(
        sorting, "sample_index_to_time"
    ):
        rows = spikes["segment_index"] == number
        times_s = sorting.sample_index_to_time(spikes["sample_index"][rows], segment_index=number)
        moved["sample_index"][rows] = clock.to_ticks(np.asarray(times_s), rate, "the sorting")
    if np.array_equal(moved["sample_index"], spikes["sample_index"]):
        return spikes, ""
    first_s = moved["sample_index"][0] / rate
    return moved, f"times are on the sorting's own clock, where the first spike is at {first_s:g} s"


def _sorting(
    source: str,
    ids: Sequence | NDArray,
    spikes: NDArray,
    rate: float,
    properties: Mapping[str, NDArray],
    options: ReadOptions,
) -> Recording:
    segments = {}
    for number in np.unique(spikes["segment_index"]).tolist() or [0]:
        rows = spikes[spikes["segment_index"] == number]
        ticks = clock.to_ticks(np.array(rows["sample_index"]), 1, source)
        recording = _units(source, ids, rows["unit_index"], ticks, rate, properties)
        segments[f"segment{number + 1}"] = recording
    return joining.of_segments(source, segments, options)


def _group(
    source: str,
    ids: Sequence | NDArray,
    unit: NDArray,
    times_s: NDArray,
    support_s: NDArray,
    properties: Mapping[str, NDArray],
) -> Recording:
    rate = clock.TICKS_PER_SECOND
    ticks, support = (clock.to_ticks(each, rate, source) for each in (times_s, support_s))
    recording = _units(source, ids, unit, ticks, rate, properties)
    if len(support) > 1:
        recording = recording.noting(f"{source}: the gaps in its time support are missing time")
    return assemble.over(recording, support + np.array([0, 1]))


def _frame(source: str, centres_s: NDArray, saved: Mapping[str, Any]) -> Recording:
    """pynapple times a bin by its centre."""
    width_s, first_s, bins = clock.bin_grid(centres_s, None, source)
    counts = np.reshape(saved["d"], (len(centres_s), -1))
    names = _texts(np.ravel(saved.get("columns", np.arange(counts.shape[1]))))
    return assemble.from_counts(source, names, counts, width_s, first_s - width_s / 2, bins)


def _units(
    source: str,
    ids: Sequence | NDArray,
    unit: NDArray,
    ticks: NDArray[np.int64],
    rate: float,
    properties: Mapping[str, NDArray],
) -> Recording:
    def described(*names: str) -> list[str] | None:
        found = [
            properties[name] for name in names if np.shape(properties.get(name, 0)) == (len(ids),)
        ]
        return _texts(found[0]) if found else None

    labels = described(*_LABELS)
    return assemble.from_events(
        source,
        _texts(ids),
        unit,
        ticks,
        rate,
        electrodes=described(*_ELECTRODES),
        labels=labels and [label.casefold() for label in labels],
        wells=described(*(name for name in properties if columns.WELL.rank(name) is not None)),
        is_sorted=True,
    )


def _texts(values: Sequence | NDArray) -> list[str]:
    names, codes = Labels.of(np.asarray(values))
    return [names[code] for code in codes]


def _places(values: NDArray, ids: NDArray) -> NDArray:
    places = pd.Index(ids).get_indexer(values)
    if (places < 0).any():
        raise ValueError(f"a spike is of unit {values[places.argmin()]}, which it does not list")
    return places
