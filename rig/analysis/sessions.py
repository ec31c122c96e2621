"""A stored session as a recording, and as results."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from estimators.spikes import Spikes
from protocols.base import unrested
from protocols.jobs import Predictions
from protocols.settings import ProtocolSettings, as_they_ran
from rig.analysis.offline import coarseness_notices, predict, shared_settings
from rig.analysis.results import Results, SessionFacts
from rig.analysis.screening import overview, reach_ticks
from rig.errors import RigError
from rig.file_names import by_name
from rig.recordings import ReadOptions, Recording, Stimulation, read_recording, select
from rig.recordings.recording import Progress, Signal
from rig.store import SessionReader, is_session


def read_source(path: Path, options: ReadOptions, progress: Progress | None = None) -> Recording:
    """A session or a file in any format that can be read."""
    if not is_session(path):
        return read_recording(path, options, progress)
    with SessionReader(path) as session:
        recording, device = session_recording(session), session.header.device
    if device.simulated:
        recording = recording.noting(f"these data are simulated, by {device.name}")
    recording, tables = select(recording, options), [options.stim, options.layout]
    return replace(recording, notices=tuple(by_name(each, tables) for each in recording.notices))


def session_recording(session: SessionReader, spans: ArrayLike | None = None) -> Recording:
    """The session with all its spikes, or with those in some `[start, stop)` ticks."""
    preparation, predictions = session.header.preparation(), session.predictions()
    return Recording(
        channels=preparation.channels,
        spikes=_without_unconfirmed(session) if spans is None else session.spikes(spans),
        positions_um=preparation.positions_um,
        stimulations=_stimulations(session),
        rest_ticks=predictions.rest_span if predictions else None,
        settings=session.header.protocol,
        lfp=_signals(session),
    )


def load_session(path: Path, in_full: bool) -> Results:
    """Unscreened and unscored, with only the spikes near its trials. `in_full` reads all the rest
    too: for the overview, and for predictions if the session ended before its own.
    """
    with SessionReader(path) as session:
        settings = shared_settings(as_they_ran(session.header.protocol), session.path)
        device, facts, observed = session.header.device, _facts(session), session.observed()
        reach = reach_ticks(settings, device.ticks_per_second, device.bin_ticks)
        spans = [(t.onset_tick - reach, t.offset_tick + reach) for t in _stimulations(session)]
        recording, predictions = session_recording(session, spans), session.predictions()
        notices = [*(session.meta("notices") or []), *coarseness_notices(recording, settings)]
        reported = any(t.step is None and t.outcome().span for t in facts.trials)
        predicted_first = predictions is not None and not reported
        if predictions is None and in_full and settings.estimator.ranks_at_rest:
            predictions = _late_predictions(session, settings, notices)
        return Results(
            source=str(session.path.parent),
            settings=settings,
            recording=recording,
            observed=observed,
            predictions=predictions,
            predicted_first=predicted_first,
            notices=notices,
            session=facts,
            overview=overview(session.spikes, observed, device.bin_ticks) if in_full else None,
        )


def _without_unconfirmed(session: SessionReader) -> Spikes:
    """A train of unknown fate is no trial, but neither is the time around it rest."""
    preparation = session.header.preparation()
    unscored = (trial for trial in session.trials() if trial.outcome().status == "unknown")
    spans = [span for t in unscored if (span := t.exposure(preparation.ticks_per_second))]
    if not spans:
        return session.spikes()
    settings = shared_settings(session.header.protocol, session.path)
    return session.spikes().without([unrested(span, settings, preparation) for span in spans])


def _stimulations(session: SessionReader) -> tuple[Stimulation, ...]:
    return tuple(
        Stimulation(
            *span,
            site=trial.site,
            sham=trial.status == "sham",
            stimulus=trial.stimulus.model_dump() if trial.stimulus else None,
            triggered=trial.triggered,
            role=trial.role,
        )
        for trial in session.trials()
        if (span := trial.outcome().span)
    )


def _signals(session: SessionReader) -> tuple[Signal, ...]:
    path, device = session.path, session.header.device
    if device.lfp is None:
        return ()
    step, rate = device.lfp.ticks_per_sample, device.ticks_per_second

    def read(origin_tick: int, first: int, stop: int) -> np.ndarray:
        start_tick = origin_tick + math.floor(first * step)
        with SessionReader(path) as reopened:
            span = start_tick, start_tick + math.ceil((stop - first + 1) * step)
            return reopened.lfp(span).microvolts[: stop - first]

    return tuple(
        Signal(tuple(device.lfp.channels), rate / step, tick / rate, count, partial(read, tick))
        for tick, count in session.lfp_stretches()
    )


def _late_predictions(
    session: SessionReader, settings: ProtocolSettings, notices: list[str]
) -> Predictions | None:
    try:
        predictions = predict(session_recording(session), settings)
    except RigError as error:
        notices.append(str(error))
        return None
    notices.append("the session ended before its predictions: these are from the rest so far")
    return predictions


def _facts(session: SessionReader) -> SessionFacts:
    ending = session.meta("ending") or {"status": "interrupted", "reason": "it was not closed"}
    return SessionFacts(
        header=session.header,
        trials=session.trials(),
        log=session.log(),
        dose=session.ledger().dose(),
        status=ending["status"],
        reason=ending["reason"],
        stream=session.meta("stream"),
        conclusion=session.conclusion(),
        array=(session.meta("array") or {}).get("name"),
        tissue=session.meta("tissue"),
    )
