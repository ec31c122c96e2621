"""3Brain's .bxr files of detected spikes, from BrainWave 3 to 6."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimators import intervals
from rig.errors import RigError
from rig.recordings import assemble, clock, disk, spike_list
from rig.recordings.recording import Recording
from rig.recordings.spike_list import Labels

_UNSORTED = -1
_ELECTRODES = ("SpikeChIDs", "SpikeChIdxs", "SpikePlateElIdxs")


def read(file: Any, source: str) -> Recording:
    groups = {name.removeprefix("Well_"): file[name] for name in file if name.startswith("Well_")}
    groups = groups or {"": file.get("3BResults/3BChEvents", {})}
    groups = {well: group for well, group in groups.items() if "SpikeTimes" in group}
    if not groups:
        raise RigError(
            f"{source} holds no spikes: detect them in BrainWave, and give the .bxr file"
        )

    def column(*names: str) -> list[NDArray]:
        return [
            disk.whole(group[next(name for name in names if name in group)]).ravel()
            for group in groups.values()
        ]

    frames, well = assemble.flatten(column("SpikeTimes"))
    labels = {"electrode": Labels.of(np.concatenate(column(*_ELECTRODES)))}
    if (
        listed := file.get("3BResults/3BInfo/ChIDs2Labels")
    ) is not None and listed.dtype.kind in "OS":
        texts, (numbers, codes) = listed.asstr()[:], labels["electrode"]
        labels["electrode"] = Labels([texts[int(number)] for number in numbers], codes)
    if len(groups) > 1:
        labels["well"] = Labels(list(groups), well)
    if all("SpikeUnits" in group for group in groups.values()):
        units = Labels.of(np.maximum(np.concatenate(column("SpikeUnits")).astype(int), _UNSORTED))
        labels |= {"unit": units} if len(units.names) > 1 else {}
    if any(len(each.codes) != len(frames) for each in labels.values()):
        raise ValueError("its spike times and their channels differ in number")
    ids = ["electrode"]
    if "unit" in labels:  # unsorted spikes share one number, so the electrode is always in the name
        labels["unit"], ids = labels["unit"].within(labels["electrode"], "u"), ["unit"]
    ticks = clock.to_ticks(frames, 1, source)
    recording = spike_list.recording_of(source, ticks, _rate_hz(file), ids, labels)
    if recording.is_sorted:
        unsorted = (name.endswith(f"u{_UNSORTED}") for name in recording.channels)
        recording = replace(
            recording, labels=tuple("unsorted" if u else "sorted" for u in unsorted)
        )
    if "TOC" in file:  # the first and last frame of each stored chunk
        return assemble.over(recording, intervals.merge(disk.whole(file["TOC"]) + np.array([0, 1])))
    return assemble.over(recording, [0, int(file["3BRecInfo/3BRecVars/NRecFrames"][0]) + 1])


def _rate_hz(file: Any) -> float:
    if "3BRecInfo" in file:
        return float(file["3BRecInfo/3BRecVars/SamplingRate"][0])
    if "SamplingRate" in file.attrs:
        return float(np.ravel(file.attrs["SamplingRate"])[0])
    if "ExperimentSettings" in file:
        return float(json.loads(file["ExperimentSettings"][0])["TimeConverter"]["FrameRate"])
    facts = json.loads(file["ExperimentInfo"][0])["SignalConverter"]["SampleToTimeConverter"]
    return float(facts.get("FrameRateHertz") or facts["FrameRateHerz"])  # as some versions spell it
