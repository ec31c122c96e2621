"""The usual names of columns and arrays, and the units that they state."""

import re
from dataclasses import dataclass

from rig.recordings.options import IdKind, TimeUnit

TIME_UNITS: dict[str, TimeUnit] = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "msecs", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "usec", "microsecond", "microseconds"), "us"),
    **dict.fromkeys(("sample", "samples", "tick", "ticks", "frame", "frames"), "samples"),
}
MICROMETRES = {"um": 1.0, "micron": 1.0, "microns": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}


@dataclass(frozen=True)
class Role:
    """What a column is for. `stems` are its names, best first, without spaces or unit."""

    what: str
    stems: tuple[str, ...]
    units: tuple[str, ...] = ()

    def rank(self, name: str) -> int | None:
        """Lower is better; None if the name is not one of this role's."""
        stem, _ = self._split(name)
        return self.stems.index(stem) if stem in self.stems else None

    def unit(self, name: str) -> str | None:
        return self._split(name)[1]

    def _split(self, name: str) -> tuple[str, str | None]:
        parts = words(name)
        # `sample_number` and `samples` are each a name and a unit at once.
        if parts and parts[-1] in ("number", "numbers", "index") and len(parts) > 1:
            parts = parts[:-1] if parts[-2] in self.units else parts
        if parts and parts[-1] in self.units:
            return "".join(word for word in parts[:-1] if word != "in"), parts[-1]
        return "".join(parts) or "?", None


def words(name: str) -> list[str]:
    """`Time (µs)`, `timeUs` and `TIME_US` all give `time`, `us`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return re.findall(r"[^\W_]+", spaced.casefold().replace("μ", "u"))


def time_unit(name: str) -> TimeUnit | None:
    """The unit in which a column or array says its times are."""
    return TIME_UNITS.get(TIME.unit(name) or "")


def id_kind(name: str) -> IdKind | None:
    """What a column's name says its ids are. A `channel` or a `site` could be either."""
    if any(word.startswith(("elec", "contact")) for word in words(name)):
        return "electrodes"
    if any(word.startswith(("unit", "cluster", "neuron", "cell")) for word in words(name)):
        return "units"
    return None


def _ids(*nouns: str) -> tuple[str, ...]:
    endings = ("", "id", "name", "label", "number", "no", "nr", "index", "idx", "s", "ids")
    return tuple(noun + ending for noun in nouns for ending in endings)


_TIMES = ("time", "times", "timestamp", "timestamps", "t", "ts")
_ELECTRODES = _ids("channel", "chan", "ch", "electrode", "elec", "contact")
_UNITS = _ids("unit", "cluster", "spikecluster", "neuron", "cell")

TIME = Role(
    "time",
    ("spiketime", "spiketimes", *_TIMES, "binstart", "bintime", "spike", ""),
    tuple(TIME_UNITS),
)
CHANNEL = Role("channel", (*_ELECTRODES, *_UNITS, "sender", "senders"))
UNIT = Role("unit", _UNITS)
ELECTRODE = Role("electrode", _ELECTRODES)
WELL = Role("well", _ids("well"))
WELL_ROW, WELL_COLUMN = (
    Role("row", ("wellrow", "row")),
    Role("column", ("wellcolumn", "wellcol", "column", "col")),
)
#: No neuron connects two of these either.
PREPARATION = Role("preparation", _ids("dish", "culture", "organoid", "slice", "animal", "subject"))
GROUP = Role(
    "group",
    _ids(
        *("plate", "mea", "chip", "array", "probe", "shank", "tetrode", "headstage", "port"),
        *("bank", "group", "channelgroup", "electrodegroup", "area", "region", "hemisphere"),
        *("chamber", "dish", "culture", "organoid", "slice", "animal", "subject"),
    ),
)
SEGMENT = Role(
    "segment",
    _ids("file", "recording", "segment", "session", "sweep", "trial", "block", "run", "epoch"),
)
FILE = Role("file", _ids("file", "recording", "segment", "source"))
COUNT = Role("count", ("count", "counts", "spikecount", "nspikes"))

ONSET = Role(
    "onset",
    (
        *("onset", "onsets", "onsettime", "stimonset", "stimtime", "stimtimes", "stimulationtime"),
        *("start", "starttime", "stimstart", "stimstarttime", "stimonsettime", *_TIMES, ""),
    ),
    tuple(TIME_UNITS),
)
OFFSET = Role(
    "offset", ("offset", "offsettime", "stop", "stoptime", "end", "endtime"), tuple(TIME_UNITS)
)
DURATION = Role(
    "duration",
    ("duration", "dur", "stimduration", "trainduration", "length"),
    tuple(TIME_UNITS),
)
SITE = Role(
    "site",
    (
        *_ids("site", "stimsite", "stimchannel", "stimelectrode", "stimchan", "stimch", "stimelec"),
        *_ids("stimulationsite", "stimulationchannel", "stimulationelectrode"),
        *_ids("stimulatedchannel", "stimulatedelectrode", "electricalstimulationsite", "target"),
        *_ELECTRODES,
        *_ids("stimunit", "targetunit"),
        *_UNITS,
    ),
)
SHAM = Role("sham", ("sham", "issham", "catch"))
TRIAL_KIND = Role("kind", ("trialtype", "stimtype", "type", "kind", "condition", "label", "event"))
LEVEL = Role("level", ("state", "level", "edge", "ttl", "ttlstate", "value"))
STRENGTH = Role(
    "strength",
    ("amplitude", "amp", "current", "power", "intensity", "stimamplitude"),
    ("ua", "ma", "mv", "v", "mw"),
)

PLACE = Role("channel", (*CHANNEL.stems, "id", "ids", "name", "names", "label", "site"))
X, Y = (
    Role(
        axis,
        (axis, f"{axis}pos", f"pos{axis}", f"{axis}position", f"position{axis}", f"{axis}coord"),
        tuple(MICROMETRES),
    )
    for axis in "xy"
)
