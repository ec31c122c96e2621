"""Exports list a task's markers among the spike trains. They are events, and no channels."""

import re
from collections.abc import Iterable
from dataclasses import replace

from estimators import intervals
from rig.recordings import channels, columns
from rig.recordings.names import listing
from rig.recordings.recording import Events, Recording

_MARKER = re.compile(
    r"(sweep|trial|start|stop|startstop|end|pause|resume|allfile|event|evt|strobe|strobed|marker"
    r"|stim|stimulus|stimuli|stimulation|onset|offset|ttl|trigger|trig|sync|keyboard|kbd|laser"
    r"|light|reward|lick|cue|tone|dio|din|digin|digital|ainp|index|bin|row|total|sum)s?\d*"
)
_NEURAL = re.compile(r"(unit|sig|spk|ch|chan|channel|elec|electrode|neuron|cell|cluster)\d*[a-z]?")


def is_marker(name: str) -> bool:
    words = columns.words(name)
    if {"wf", "template"} & set(words[1:]):  # a unit's spikes again, with their waveforms
        return True
    named = any(map(_MARKER.fullmatch, [*words, "".join(words)]))
    return named and not any(map(_NEURAL.fullmatch, words))


def set_aside(recording: Recording, source: str) -> Recording:
    marked = [is_marker(name) for name in recording.channels]
    spikes = recording.spikes
    others = [name for name, mark in zip(recording.channels, marked, strict=True) if not mark]
    unnumbered = [name for name in others if not any(map(str.isdigit, name))]
    if 0 < 3 * len(unnumbered) < len(others):
        recording = recording.noting(
            f"{source}: taken for channels, although the others have numbers: "
            f"{listing(unnumbered)} (--channels leaves out any that is a marker)"
        )
    if not any(marked) or spikes.totals()[marked].sum() == spikes.count.sum():
        return recording
    events = {
        name: Events(spikes.ticks[spikes.channel_index == index] / spikes.ticks_per_second)
        for index, name in enumerate(recording.channels)
        if marked[index]
    }
    recording = channels.only(recording, [not each for each in marked])
    if (spikes := recording.spikes).resolution_ticks == 1:
        own = intervals.merge([spikes.ticks[0], spikes.ticks[-1] + 1])
        recording = replace(recording, spikes=spikes.within(own))
    return replace(recording, events={**recording.events, **events}).noting(notice(source, events))


def notice(source: str, names: Iterable[str]) -> str:
    return (
        f"{source}: not taken for channels, since these are the names of markers: "
        f"{listing(names)} (rename any that is a channel)"
    )
