"""`analyze`: the daemon's inference and scoring, on a recording."""

from collections.abc import Callable
from typing import Any

import numpy as np

from estimators.registry import minimum_rest_s
from protocols.base import prediction_job, unrested
from protocols.jobs import Predictions
from protocols.model import ProtocolError
from protocols.requests import Preparation, Span
from protocols.settings import ProtocolSettings
from rig.analysis.pipeline import complete
from rig.analysis.results import Results
from rig.analysis.study import Evidence
from rig.config.toml import validate
from rig.errors import RigError
from rig.recordings import Recording


def analyze(
    recording: Recording,
    settings: ProtocolSettings,
    source: str,
    progress: Callable[[float, float], None] = lambda done, total: None,
) -> Results:
    predictions = predict(recording, settings) if settings.estimator.ranks_at_rest else None
    notices = [*recording.notices, *coarseness_notices(recording, settings)]
    observed = recording.spikes.observed
    results = Results(source, settings, recording, observed, predictions, False, notices=notices)
    return complete(results, Evidence(lambda: recording, progress=progress))


def predict(recording: Recording, settings: ProtocolSettings) -> Predictions:
    """Rest is the stated period, or else the whole, less the time around each stimulus."""
    spikes, span = recording.spikes, rest_span(recording)
    preparation = Preparation(recording.channels, recording.positions_um, spikes.ticks_per_second)
    masked = [
        unrested((each.onset_tick, each.offset_tick), settings, preparation)
        for each in recording.stimulations
        if not each.sham
    ]
    job = prediction_job(settings, span, masked, pulse_ms(recording))
    try:
        return job.run(spikes.within(span), preparation)
    except ProtocolError as error:
        raise RigError(str(error)) from error


def require_rest(recording: Recording, settings: ProtocolSettings) -> None:
    """Refuse a recording that is plainly too short before a session is begun on it."""
    has_s = recording.spikes.within(rest_span(recording)).observed_s
    needs_s = minimum_rest_s(settings.estimator_options(pulse_ms(recording)))
    if has_s < needs_s and settings.estimator.ranks_at_rest:
        raise RigError(f"too little rest: there is {has_s:.1f} s, and {needs_s:.1f} s is needed")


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
