"""An alarm, placed in time and among the trains, and put into words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from rig.safety.tissue.finding import Finding

#: A discharge that begins later than this after a train is not put down to it.
_PROVOKED_S = 5.0
#: How well the beginning of a discharge is known.
_ONSET_S = 0.5
_NAMED = 12

Kind = Literal[
    "after-discharge", "discharge", "discharge at rest", "artefact", "silence", "unlike", "blind"
]


class Train(NamedTuple):
    site: str | None
    onset_tick: int
    offset_tick: int


@dataclass(frozen=True)
class Incident:
    kind: Kind
    start_tick: int
    #: The worst first. Empty if it is about the array as a whole.
    channels: list[str]
    #: Of the last train before it began.
    site: str | None
    text: str


def incident_of(
    finding: Finding, channels: Sequence[str], trains: Sequence[Train], ticks_per_second: float
) -> Incident:
    text, kind = in_words(finding, channels), finding.kind
    names = [channels[index] for index in finding.channel_indices]
    by_tick = finding.start_tick + _ONSET_S * ticks_per_second
    train = next((each for each in reversed(trains) if each.onset_tick <= by_tick), None)
    if train is None or kind != "discharge":
        return Incident(kind, finding.start_tick, names, None, text)
    after_s = (finding.start_tick - train.offset_tick) / ticks_per_second
    when = "straight after" if after_s < _ONSET_S else f"{after_s:.1f} s after"
    text += f", {when} the train at " + (f"site {train.site}" if train.site else "an unknown site")
    if after_s > _PROVOKED_S:
        return Incident(kind, finding.start_tick, names, train.site, text)
    return Incident("after-discharge", finding.start_tick, names, train.site, f"after-{text}")


def in_words(finding: Finding, channels: Sequence[str], is_lasting: bool = True) -> str:
    names = [channels[index] for index in finding.channel_indices]
    where = "the whole array" if len(names) in (0, len(channels)) else _listed(names)
    lasted = f"{finding.lasted_s:.1f} s"
    match finding.kind, is_lasting:
        case "discharge", _:
            rest = "" if math.isnan(finding.resting_hz) else f", {finding.resting_hz:.2g} at rest"
            what = "discharge" if is_lasting else "raised firing"
            runaway = "runaway activity, " if is_lasting and not names else ""
            return f"{what} on {where} ({runaway}{finding.rate_hz:.0f} Hz for {lasted}{rest})"
        case "artefact", _:
            cause = "as from a knocked cable or a loose ground"
            return f"an artefact on {where} for {lasted}, {cause}, which hides the tissue"
        case "silence", False:
            return f"silence on {where} for {lasted}"
        case "silence", _:
            return f"silence on {where} for {lasted}: check the headstage and its cable"
        case "blind", _:
            return f"nothing but gaps for {lasted}, so the tissue cannot be seen"
        case "unlike", False:
            return "the firing is being compared with the session's rest, in case the array differs"
    return (
        "the busy and quiet channels are not those of the session's rest, so this may be another "
        "array: connect the right one, or begin a new session"
    )


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return f"channel{'s' * (len(names) > 1)} {', '.join(names[:_NAMED])}{more}"
