"""The settings of an analysis, and the daemon's predictions made from a recording."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from estimators import intervals
from estimators.predictors.rest import Rest
from estimators.quality import screen_channels
from estimators.registry import minimum_rest_s
from estimators.spikes import Spikes
from protocols.base import prediction_job, unrested
from protocols.jobs import Predictions
from protocols.requests import Span
from protocols.settings import ProtocolSettings
from protocols.strict import ProtocolError
from rig.analysis.screening import preparation_of, rules_for
from rig.config.protocol_file import analysis_fields
from rig.config.toml import changed, validate
from rig.errors import RigError
from rig.recordings import Recording


@dataclass(frozen=True)
class SettingsFlags:
    """What a command line says of the settings, before any recording is read."""

    from_file: ProtocolSettings | None = None
    changes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        protocol: Path | None,
        estimator: str | None,
        seed: int | None,
        changes: list[str] | None,
    ) -> Self:
        named = {"estimator.name": estimator, "seed": seed}
        flags = [f"{key}={json.dumps(value)}" for key, value in named.items() if value is not None]
        from_file = shared_settings(analysis_fields(protocol), protocol) if protocol else None
        return cls(from_file, (*flags, *(changes or [])))

    def over(self, recorded: dict[str, Any] | None) -> ProtocolSettings:
        """A protocol file's if one is given, or else those of the session that was recorded."""
        base = self.from_file or shared_settings(recorded or {}, "the recording's settings")
        return validate(ProtocolSettings, changed(base.model_dump(), self.changes), "the settings")


def predict(recording: Recording, settings: ProtocolSettings) -> Predictions:
    """Rest is the stated period, or else the whole, less the time around each stimulus."""
    require_rest(recording, settings)
    span, preparation = rest_span(recording), preparation_of(recording)
    masked, rules = _not_rest(recording, settings), rules_for(recording, settings)
    job = prediction_job(settings, span, masked, pulse_ms(recording), rules)
    try:
        return job.run(recording.spikes.within(span), preparation)
    except ProtocolError as error:
        raise RigError(_with_notices(str(error), recording)) from error


def within_memory(
    recording: Recording, settings: ProtocolSettings
) -> tuple[Recording, ProtocolSettings]:
    """The paper's FCF needs its whole rest at once. Past that, the online kind takes its place."""
    estimator, spikes = settings.estimator, recording.spikes.within(rest_span(recording))
    rest = Rest(replace(spikes, n_channels=spikes.n_channels - len(screen_channels(spikes))), None)
    if estimator.name != "fcf" or rest.fits(estimator.bin_ms):
        return recording, settings
    notice = (
        "the rest is too long for fcf, which holds all of it in memory, so fcf-online ranks the "
        "sites: for fcf, choose a part with --rest"
    )
    online = estimator.model_copy(update={"name": "fcf-online"})
    return recording.noting(notice), settings.model_copy(update={"estimator": online})


def resting_spikes(recording: Recording, settings: ProtocolSettings) -> Spikes:
    """What `predict` screens, and then works from."""
    return recording.spikes.within(rest_span(recording)).without(_not_rest(recording, settings))


def require_rest(recording: Recording, settings: ProtocolSettings) -> None:
    """Refuse a recording that is plainly too short, before any work is begun on it."""
    spikes, masked = recording.spikes, _not_rest(recording, settings)
    rest = intervals.subtract(intervals.intersect(spikes.observed, rest_span(recording)), masked)
    has_s = intervals.total_ticks(rest) / spikes.ticks_per_second
    needs_s = minimum_rest_s(settings.estimator_options(pulse_ms(recording)))
    if has_s >= needs_s or not settings.estimator.ranks_at_rest:
        return
    cause = f"too little rest: there is {has_s:.1f} s, and {needs_s:.1f} s is needed"
    if masked:
        cause += (
            f"; the {settings.rest.recovery_s:g} s after each stimulus is no rest "
            "(--set rest.recovery_s=S changes that, and --estimator iv needs none)"
        )
    raise RigError(_with_notices(cause, recording))


def rest_span(recording: Recording) -> Span:
    return recording.rest_ticks or (recording.spikes.start_tick, recording.spikes.stop_tick)


def pulse_ms(recording: Recording) -> float | None:
    """The usual length of the recording's stimuli, if it has any with a length."""
    lengths = [each.offset_tick - each.onset_tick for each in recording.stimulations]
    median_ticks = float(np.median(lengths)) if lengths else 0.0
    return median_ticks * 1000 / recording.spikes.ticks_per_second or None


def shared_settings(fields: dict[str, Any], source: object) -> ProtocolSettings:
    """The sections of any protocol's settings that an analysis needs."""
    kept = {key: value for key, value in fields.items() if key in ProtocolSettings.model_fields}
    return validate(ProtocolSettings, kept, source)


def coarseness_notices(recording: Recording, settings: ProtocolSettings) -> list[str]:
    if not settings.estimator.ranks_at_rest:
        return []
    spikes = recording.spikes
    asked_ms = {"flow": settings.estimator.bin_ms}
    if recording.stimulations:
        asked_ms["effects"] = settings.effects.bin_ms
    notices = []
    for use, bin_ms in asked_ms.items():
        used_ms = spikes.bin_ticks(bin_ms) * 1000 / spikes.ticks_per_second
        if abs(used_ms - bin_ms) > 0.02 * bin_ms:
            notices.append(
                f"the source's own bins make those for {use} {used_ms:g} ms, not {bin_ms:g}"
            )
    return notices


def _not_rest(recording: Recording, settings: ProtocolSettings) -> list[Span]:
    preparation = preparation_of(recording)
    return [
        unrested((each.onset_tick, each.offset_tick), settings, preparation)
        for each in recording.stimulations
        if not each.sham
    ]


def _with_notices(cause: str, recording: Recording) -> str:
    """What the reader assumed is often why the data fall short."""
    return "; ".join([cause, *recording.notices[:3]])
