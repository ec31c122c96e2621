"""What runs on a worker. Any of it may run twice, since each attempt has a draft of its own."""

import threading
import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import rig
from estimators import flow
from estimators.predictors.cross_mapping import flow_of
from estimators.predictors.rest import Binned, Options, Rest, only_channels
from estimators.screening import screen
from protocols.jobs import Predictions
from protocols.settings import ProtocolSettings
from rig.analysis import offline
from rig.analysis.screening import rules_for
from rig.analysis.sessions import read_source
from rig.analysis.sources import for_analysis
from rig.batch.sources import Source
from rig.errors import RigError
from rig.outputs import analyze, write_outputs
from rig.recordings import Recording

#: matplotlib's style is global, and a lab's workers may have several threads.
_DRAWING = threading.Lock()


@dataclass(frozen=True)
class SourceJob:
    source: Source
    drafts: Path
    #: The efferents in a block. Up to two blocks' worth, or with None, an array is not split.
    block_size: int | None
    version: str


@dataclass(frozen=True)
class LargeRest:
    """The usable channels of an array whose significance is to be split."""

    binned: Binned
    options: Options


def begin(job: SourceJob) -> Path | LargeRest:
    """The draft of a source's results, unless it is large enough to split."""
    recording, settings = _read(job)
    recording, settings = offline.within_memory(recording, settings)
    is_tested = settings.estimator.name == "fcf" and settings.estimator.surrogates
    if job.block_size and is_tested and len(recording.channels) > 2 * job.block_size:
        offline.require_rest(recording, settings)
        rest = offline.resting_spikes(recording, settings)
        screening = screen(rest, rules_for(recording, settings))
        rest, usable = screening.apply(rest), screening.usable(rest.n_channels)
        if usable.sum() > 2 * job.block_size:
            options = settings.estimator_options()
            binned = Rest(only_channels(rest, usable), None).binned(options.bin_ms)
            return LargeRest(binned, options)
    return _draft(job, recording, settings)


def draft_or_size(begun: Path | LargeRest) -> Path | int:
    """What the client needs of `begin`, so that the counts stay on the workers."""
    return begun.binned.counts.shape[1] if isinstance(begun, LargeRest) else begun


def flow_rows(rest: LargeRest, efferents: range) -> flow.FlowResult:
    return flow_of(rest.binned, rest.options, np.array(efferents))


def conclude(job: SourceJob, *blocks: flow.FlowResult) -> Path:
    """Analyse as usual, but with the blocks' p-values in place of a test of its own."""
    recording, settings = _read(job)
    untested = settings.estimator.model_copy(update={"surrogates": 0})
    predictions = offline.predict(recording, settings.model_copy(update={"estimator": untested}))
    usable = np.ix_(predictions.usable, predictions.usable)
    here, there = predictions.chosen.matrix[usable], np.vstack([each.flow for each in blocks])
    if here.shape != there.shape or not (np.isclose(here, there) | np.isnan(here)).all():
        raise RigError(f"{job.source.path} changed while it was being analysed: run again")
    p_value = np.vstack([each.p_value for each in blocks])
    predictions.chosen.p_value[usable] = np.where(np.isnan(here), np.nan, p_value)  # twins
    return _draft(job, recording, settings, predictions)


def _read(job: SourceJob) -> tuple[Recording, ProtocolSettings]:
    if job.version != rig.__version__:
        raise RigError(f"a worker has fcf-rig {rig.__version__}: install {job.version} on all")
    if not job.drafts.is_dir():
        raise RigError(f"a worker cannot see {job.drafts.parent}: all must share it, at that path")
    recording = read_source(job.source.path, job.source.options)
    settings = job.source.flags.over(recording.settings)
    return for_analysis(recording, settings), settings


def _draft(
    job: SourceJob,
    recording: Recording,
    settings: ProtocolSettings,
    predictions: Predictions | None = None,
) -> Path:
    results = analyze(recording, settings, str(job.source.path), predictions=predictions)
    draft = job.drafts / uuid.uuid4().hex
    with _DRAWING:
        write_outputs(results, draft)
    return draft
