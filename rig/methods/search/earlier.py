"""`search.earlier`: what earlier sessions measured, read before a new search begins.

Their trials are counted again for today's targets and windows, so any session that stimulated
single sites will do.
"""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from estimators.screening import Artefact, Rules, Screening
from estimators.search import Objective
from estimators.search.tissue import TissueSearch
from protocols.requests import Span
from protocols.search.counting import SCREENING_MARGIN_S, ReviewTrials
from protocols.search.jobs import StudyRest
from protocols.search.settings import EarlierEffects, FindSiteSettings
from protocols.strict import ProtocolError
from rig.config.protocol_file import Experiment
from rig.errors import RigError
from rig.store import SessionReader, is_session


def with_earlier_sessions(experiment: Experiment, source: str) -> Experiment:
    """Folders are looked for beside the protocol file `source`, then in the working folder."""
    settings = experiment.settings
    if not isinstance(settings, FindSiteSettings):
        return experiment
    if settings.search.taken:
        raise RigError(f"{source}: search.taken is filled in from search.earlier: leave it out")
    taken: list[EarlierEffects] = []
    for name in settings.search.earlier:
        beside = Path(source).parent / Path(name).expanduser()
        try:
            with SessionReader(beside if is_session(beside) else Path(name)) as session:
                found = _effects(session, name, settings)
        except (RigError, ProtocolError, ValueError, OSError) as error:
            raise RigError(f"search.earlier cannot use {name}: {error}") from error
        if same := [each.folder for each in taken if each.session == found.session]:
            raise RigError(f"search.earlier names one session twice: {same[0]} and {name}")
        taken.append(found)
    search = settings.search.model_copy(update={"taken": taken})
    return replace(experiment, settings=settings.model_copy(update={"search": search}))


def _effects(session: SessionReader, name: str, today: FindSiteSettings) -> EarlierEffects:
    preparation, predictions = session.header.preparation(), session.predictions()
    channels, plan, windows = preparation.channels, today.search, today.effects.windows
    trials = _trials(session, today)
    if predictions is None or not trials:
        raise RigError(
            f"it has no rest followed by untriggered {today.stimulus.kind} trains at its channels"
        )
    if unknown := [each for each in plan.targets + plan.spared if each not in channels]:
        raise RigError(f"it has no channel {unknown[0]!r}")
    study = StudyRest(
        span=predictions.rest_span,
        masked=[],
        usable=predictions.usable,
        windows=windows,
        options=today.estimator_options(),
        screening=predictions.screening,
        with_states=True,
    )
    prior = study.run(session.spikes(study.spans()), preparation).prior
    job = ReviewTrials(
        trials=[span for _, span in trials],
        sites=[site for site, _ in trials],
        method=plan.method,
        channels=prior.channels,
        level=prior.level,
        windows=windows,
        reach_ticks=preparation.ticks(windows.reach_ms / 1000 + SCREENING_MARGIN_S),
        now_tick=session.stop_tick,
        artefact=Artefact.none(len(channels)) if today.screening.measures_artefacts else None,
        rules=Rules(enabled=today.screening.enabled, synchrony=today.screening.synchrony),
        at_rest=Screening(excluded=predictions.excluded),
        resting_hz=predictions.rate_hz,
        bursts_at_rest=prior.bursts,
        burst_hz=prior.burst_hz,
    )
    review = job.run(session.spikes(job.spans()), preparation)

    sites = [index for index in prior.channels.tolist() if channels[index] not in plan.spared]
    search = TissueSearch(
        prior,
        {predictions.estimator: predictions.chosen.matrix},
        sites,
        Objective(
            targets=[channels.index(each) for each in plan.targets],
            spared=[channels.index(each) for each in plan.spared],
            spare_weight=plan.spare_weight,
        ),
        positions_um=preparation.positions_um,
    )
    places, shares = np.searchsorted(sites, job.sites), review.shares
    kept = np.isin(job.sites, sites) & review.usable
    kept[kept] = search.can_read(places[kept], shares[kept])
    if not kept.any():
        raise RigError("none of its trials can be scored")
    search.revise(places[kept], shares[kept], review.bins)
    search.measure_again()
    names = [channels[index] for index in sites]
    return EarlierEffects.of(search.remembered(), names, name, session.header.session)


def _trials(session: SessionReader, today: FindSiteSettings) -> list[tuple[int, Span]]:
    """By channel index, those of today's stimulus, or else of the commonest of its kind."""
    channels = session.header.device.channels
    alike = [
        (trial.stimulus, channels.index(trial.site), span)
        for trial in session.trials()
        if (span := trial.outcome().span) and trial.site in channels and not trial.triggered
        if trial.site and trial.stimulus and trial.stimulus.kind == today.stimulus.kind
    ]
    counts = Counter(stimulus for stimulus, _, _ in alike)
    chosen = max(counts, key=lambda each: (each == today.stimulus, counts[each]), default=None)
    return [(site, span) for stimulus, site, span in alike if stimulus == chosen]
