"""What a session's monitor saw and did, read back from its stored steps."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from protocols.agc.monitor import moved_most
from protocols.jobs import MeasureSite, Predictions
from protocols.requests import Preparation, Span
from rig.analysis.results import Results
from rig.recordings import Recording
from rig.store import SessionReader
from rig.store.packing import unpack

_BEST_SITES = 3


@dataclass(frozen=True)
class Change:
    time_s: float
    #: Those whose outgoing links had moved most.
    channels: list[str]


@dataclass(frozen=True)
class SiteAfterRest:
    """A site's trials between one rest and the next, against two predictions."""

    channel: str
    trials: int
    mean_ks: float
    r_first_rest: float
    r_this_rest: float


@dataclass(frozen=True)
class RestPeriod:
    start_s: float
    stop_s: float
    best_sites: list[str]
    #: Empty if the session had only one rest.
    sites: list[SiteAfterRest]


@dataclass(frozen=True)
class Monitoring:
    """Times count from the session's start."""

    channels: list[str]
    time_s: np.ndarray
    #: `[check, channel]`: 1 warns, and NaN was not judged.
    drift: np.ndarray
    changes: list[Change]
    rests: list[RestPeriod]

    @property
    def judged(self) -> int:
        """The checks that could have warned."""
        return int(np.isfinite(self.drift).any(axis=1).sum())

    def verdict(self) -> str:
        if not self.judged:
            return "The monitor never had a rest to compare with, so it could not notice a change."
        if not self.changes:
            return f"The monitor saw no change from the rest in {self.judged:,} checks."
        first, again = self.changes[0], len(self.changes) - 1
        words = f"The monitor saw connectivity change at {first.time_s:,.0f} s, "
        words += f"most in the links from channel {', '.join(first.channels)}"
        return words + (f", and warned {again} more time{'s' * (again > 1)}." if again else ".")

    def summary(self) -> dict[str, Any]:
        return {
            "checks": self.judged,
            "changes": [asdict(each) for each in self.changes],
            "rests": [asdict(each) for each in self.rests],
        }

    def arrays(self) -> dict[str, np.ndarray]:
        return {"channels": np.array(self.channels), "time_s": self.time_s, "drift": self.drift}


def read_monitoring(path: Path, results: Results, recording: Recording) -> Monitoring | None:
    with SessionReader(path) as session:
        preparation = session.header.preparation()
        checks = list(session.steps("CheckLinks"))
        warned = {step.number for step in session.steps("Note") if unpack(step.request)["warning"]}
        rests = [Predictions.model_validate(unpack(s.answer)) for s in session.steps("Predict")]
    if not checks:
        return None
    channels = [recording.channels[i] for i in unpack(checks[0].request)["channel_indices"]]
    drift = np.array([unpack(step.answer)["drift"] for step in checks])
    time_s = np.array([_seconds(step.tick, preparation) for step in checks])
    changes = [
        Change(float(at_s), [channels[index] for index in moved])
        for step, at_s, now in zip(checks, time_s, drift, strict=True)
        if step.number + 1 in warned and (moved := moved_most(now))
    ]
    ends = [*(rest.rest_span[0] for rest in rests[1:]), recording.spikes.stop_tick]
    periods = [
        RestPeriod(
            start_s=_seconds(rest.rest_span[0], preparation),
            stop_s=_seconds(rest.rest_span[1], preparation),
            best_sites=[recording.channels[index] for index in rest.ranking()[:_BEST_SITES]],
            sites=_sites(results, recording, preparation, rest, (rest.rest_span[1], end_tick))
            if len(rests) > 1
            else [],
        )
        for rest, end_tick in zip(rests, ends, strict=False)
    ]
    return Monitoring(channels, time_s, drift, changes, periods)


def _sites(
    results: Results, recording: Recording, preparation: Preparation, rest: Predictions, span: Span
) -> list[SiteAfterRest]:
    def within(trials: list[Span]) -> list[Span]:
        return [trial for trial in trials if span[0] <= trial[0] < span[1]]

    sites, shams = [], within(results.shams.spans) if results.shams else []
    for site in results.sites:
        if site.channel_index is None or not within(site.spans):
            continue
        first, latest = (
            MeasureSite(
                site_index=site.channel_index,
                trials=within(site.spans),
                shams=shams if site.judged_against_shams else None,
                windows=results.settings.effects.windows,
                reach_ticks=0,
                predicted=predictions.chosen.matrix[:, site.channel_index],
                usable=predictions.usable,
            ).run(recording.spikes, preparation)
            for predictions in (results.predictions or rest, rest)
        )
        channel = recording.channels[site.channel_index]
        sites.append(SiteAfterRest(channel, latest.trials, latest.mean_ks, first.r, latest.r))
    return sites


def _seconds(tick: int, preparation: Preparation) -> float:
    return (tick - preparation.start_tick) / preparation.ticks_per_second
