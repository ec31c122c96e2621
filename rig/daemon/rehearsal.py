"""The dry run: a protocol against the real limits, with no data and nothing sent."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from protocols.model import ProtocolError
from protocols.requests import Answer, FieldJob, Job, Outcome, Prepare, Request, Trial, Wait, Waited
from protocols.stimuli import Stimulus, length_ticks
from rig import wire
from rig.bridges.settings import LOAD_S, blanking_ms
from rig.config.protocol_file import Experiment
from rig.config.rig_file import RigSettings
from rig.daemon.conversation import Conversation
from rig.daemon.loading import Magazine, baseline_s
from rig.errors import RigError
from rig.recordings import read_positions
from rig.safety.ledger import Ledger
from rig.safety.limits import Breach
from rig.store.records import preparation_of

MAX_STEPS = 1_000_000


@dataclass(frozen=True)
class Rehearsal:
    duration_s: float
    #: Trains by the stimulus as the device would deliver it.
    trains: Counter[Stimulus]
    sites: int
    shams: int
    dose: list[dict[str, Any]]
    #: How often the stimulator is loaded, and the time that this takes in all.
    loads: int = 0
    loading_s: float = 0.0


def rehearse(experiment: Experiment, device: wire.Description, rig: RigSettings) -> Rehearsal:
    """Raises RigError with the first thing that would go wrong."""
    if getattr(experiment.settings, "needs_lfp", False) and device.lfp is None:
        hint = ": set acquisition.lfp = true" if hasattr(rig.acquisition, "lfp") else ""
        raise RigError(f"the protocol needs LFP, but {device.name} sends none{hint}")
    _check_blanking(experiment, rig)
    # As if in lockstep, where the ranking refreshes seldom: there is nothing to rank.
    preparation = replace(preparation_of(device, rig.limits), lockstep=True)
    stage = _Stage(experiment, device, rig)
    try:
        conversation = Conversation(experiment.begin(preparation))
    except ProtocolError as error:
        raise RigError(str(error)) from error
    while (request := conversation.request) is not None:
        if conversation.number > MAX_STEPS:
            raise RigError(f"the protocol does not finish within {MAX_STEPS:,} steps")
        if isinstance(request, Job | FieldJob):
            answer = request.placeholder(preparation)
        else:
            answer = stage.perform(request)
        conversation.answer(stage.now_tick, answer)
    return Rehearsal(
        duration_s=(stage.now_tick - device.now_tick) / device.ticks_per_second,
        trains=stage.trains,
        sites=len(stage.sites),
        shams=stage.shams,
        dose=[row for row in stage.ledger.dose() if row["session"]],
        loads=stage.loads,
        loading_s=stage.loads * stage.load_s,
    )


def stand_in(experiment: Experiment, rig: RigSettings) -> wire.Description:
    """A device for `check`, which connects to nothing: the channels that the rig file lists, or
    else 96 and whichever others the files name. `run` rehearses again on the real one.
    """
    acquisition, stimulator = rig.acquisition, rig.stimulator
    channels = [str(number) for number in range(1, 97)]
    other_sites: list[str] = []
    if rig.simulator is None or rig.simulator.model != "utah":
        other_sites = _named_sites(experiment.settings.model_dump())
        channels += [*experiment.settings.named_channels(), *rig.limits.barred]
    if stimulator:
        channels += stimulator.capabilities(channels).sites
    channels = list(dict.fromkeys((acquisition and acquisition.channels) or channels))
    positions_um = np.column_stack(np.divmod(np.arange(len(channels)), 10)) * 400.0
    if rig.layout:
        places = read_positions(Path(rig.layout))
        channels, positions_um = list(places), np.array(list(places.values()))
    capabilities: wire.Capabilities | None = wire.Capabilities(
        kinds=["biphasic", "light"], sites=list(dict.fromkeys(channels + other_sites))
    )
    if acquisition:
        capabilities = stimulator.capabilities(channels) if stimulator else None
    has_lfp = acquisition is None or getattr(acquisition, "lfp", False)
    return wire.Description(
        name="the rig",
        stream="dry run",
        channels=channels,
        positions_um=positions_um.tolist(),
        ticks_per_second=30_000,
        now_tick=0,
        stimulator=capabilities,
        lfp=wire.LfpStream(channels=channels, ticks_per_sample=30) if has_lfp else None,
    )


def _named_sites(settings: dict[str, Any]) -> list[str]:
    """Each section's `site`, which may be an output that records nothing, such as a fibre."""
    sections = [each for each in settings.values() if isinstance(each, dict)]
    return [each["site"] for each in sections if isinstance(each.get("site"), str)]


def _check_blanking(experiment: Experiment, rig: RigSettings) -> None:
    """A trial whose scoring window touches blanked time is not scored: it would be wasted."""
    stimulus = getattr(experiment.settings, "stimulus", None)
    if not (stimulus and rig.acquisition and rig.stimulator):
        return
    before_ms, after_ms = blanking_ms(rig.acquisition, rig.stimulator, stimulus.kind)
    effects = experiment.settings.effects
    if before_ms > effects.before_gap_ms or after_ms > effects.after_gap_ms:
        raise RigError(
            f"this rig blanks {before_ms:g} ms before a train and {after_ms:g} ms after it, so no "
            "trial could be scored: raise effects.before_gap_ms and effects.after_gap_ms to those"
            + (", or record a sync line" if before_ms else "")
        )


class _Stage:
    def __init__(self, experiment: Experiment, device: wire.Description, rig: RigSettings) -> None:
        self.now_tick = device.now_tick
        self.ledger = Ledger(rig.limits, device.stimulator, device.ticks_per_second)
        self.trains: Counter[Stimulus] = Counter()
        self.sites: set[str] = set()
        self.shams = 0
        self._device = device
        self._may_run_out = experiment.protocol_type.spends_dose_budget
        self.loads = 0
        self.load_s = getattr(rig.stimulator, "load_s", LOAD_S)
        self._baseline_s = baseline_s(experiment.settings.effects)
        self._magazine = Magazine(
            device.stimulator, lambda *train: not isinstance(self.ledger.vet_alone(*train), Breach)
        )
        if device.stimulator is None and hasattr(experiment.settings, "stimulus"):
            raise RigError(f"the protocol stimulates, but {device.name} has no stimulator")
        known = {*device.channels, *(device.stimulator.sites if device.stimulator else ())}
        for site in rig.limits.barred:
            if site not in known:  # a mistyped id would leave the real electrode unbarred
                raise RigError(f"limits.barred names {site!r}, which is no site of {device.name}")

    def perform(self, request: Request[Any]) -> Answer:
        match request:
            case Wait():
                self.now_tick = max(self.now_tick, request.until_tick)
                return Waited()
            case Trial():
                return self._trial(request)
            case Prepare(trains=trains):
                if self._magazine.prepare(trains):
                    self._load()
        return Answer()

    def _load(self) -> None:
        self.loads += 1
        self.now_tick += round((self.load_s + self._baseline_s) * self._device.ticks_per_second)

    def _trial(self, trial: Trial) -> Outcome:
        if trial.site is not None and self._magazine.require(trial.site, trial.stimulus):
            self._load()
        self.now_tick = onset_tick = max(self.now_tick, trial.onset_tick)
        stimulus = trial.stimulus
        if trial.site is None:
            self.shams += 1
        else:
            vetted = self.ledger.vet(trial.site, stimulus, onset_tick)
            if isinstance(vetted, Breach):
                if self._may_run_out and self.trains and "_dose_" in vetted.limit:
                    return Outcome(status="refused", reason=vetted.reason, limit=vetted.limit)
                raise RigError(f"train {self.trains.total() + 1} would be refused: {vetted.reason}")
            self._magazine.use(trial.site, stimulus)
            self.ledger.book(trial.site, stimulus := vetted, onset_tick)
            self.trains[stimulus] += 1
            self.sites.add(trial.site)
        self.now_tick += length_ticks(stimulus, self._device.ticks_per_second)
        return Outcome(
            status="sham" if trial.site is None else "delivered",
            onset_tick=onset_tick,
            offset_tick=self.now_tick,
        )
