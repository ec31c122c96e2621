"""The dry run: a protocol against the real limits, with no data and nothing sent."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from protocols.requests import Answer, FieldJob, Job, Outcome, Prepare, Request, Trial, Wait, Waited
from protocols.stimuli import Stimulus, length_ticks
from protocols.strict import ProtocolError
from rig import wire
from rig.config.hardware import LOAD_S, blanking_ms
from rig.config.protocol_file import Experiment
from rig.config.rig_file import RigSettings
from rig.daemon.conversation import Conversation
from rig.daemon.loading import Magazine, baseline_s
from rig.errors import RigError
from rig.recordings import read_positions
from rig.recordings.names import listing
from rig.safety.ledger import ARRAY_LIMIT, Dose, Ledger
from rig.safety.limits import Breach, Limits
from rig.safety.units import unit_doubts
from rig.store.array_record import Standing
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
    warnings: list[str] = field(default_factory=list)


def rehearse(
    experiment: Experiment,
    device: wire.Description,
    rig: RigSettings,
    standing: Standing | None = None,
) -> Rehearsal:
    """Raises RigError with the first thing that would go wrong."""
    standing = standing or Standing()
    if getattr(experiment.settings, "needs_lfp", False) and device.lfp is None:
        hint = ": set acquisition.lfp = true" if hasattr(rig.acquisition, "lfp") else ""
        raise RigError(f"the protocol needs LFP, but {device.name} sends none{hint}")
    _check_blanking(experiment, rig)
    # As if in lockstep, where the ranking refreshes seldom: there is nothing to rank.
    preparation = replace(preparation_of(device, limits_for(rig, device, standing)), lockstep=True)
    stage = _Stage(experiment, device, rig, standing)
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
        warnings=[*_unit_doubts(experiment), *_short_of_dose(stage, standing)],
    )


def limits_for(rig: RigSettings, device: wire.Description, standing: Standing) -> Limits:
    """The rig's limits, with the electrodes that the array's record bars."""
    sites = device.stimulator.sites if device.stimulator else []
    barred = [*rig.limits.barred, *(site for site in standing.barred if site in sites)]
    return rig.limits.model_copy(update={"barred": list(dict.fromkeys(barred))})


def check_bars(rig: RigSettings, device: wire.Description) -> None:
    known = {*device.channels, *(device.stimulator.sites if device.stimulator else ())}
    for site in rig.limits.barred:
        if site not in known:  # a mistyped id would leave the real electrode unbarred
            raise RigError(f"limits.barred names {site!r}, which is no site of {device.name}")


def stand_in(experiment: Experiment, rig: RigSettings) -> wire.Description:
    """A device for `check`, which connects to nothing: the channels that the rig file lists, or
    else 96 and whichever others the files name. `run` rehearses again on the real one.
    """
    acquisition, stimulator = rig.acquisition, rig.stimulator
    channels = [str(number) for number in range(1, 97)]
    other_sites: list[str] = []
    if rig.simulator is None or rig.simulator.model != "utah":
        stimulus = getattr(experiment.settings, "stimulus", None)
        # Current goes through an electrode, which a layout must have. Light may come by a fibre.
        is_light = stimulus is not None and stimulus.kind == "light"
        (other_sites if is_light else channels).extend(
            _named_sites(experiment.settings.model_dump())
        )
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


def _unit_doubts(experiment: Experiment) -> list[str]:
    stimulus, timing = (getattr(experiment.settings, key, None) for key in ("stimulus", "timing"))
    return unit_doubts(stimulus, getattr(timing, "period_s", None)) if stimulus else []


def _short_of_dose(stage: "_Stage", standing: Standing) -> list[str]:
    """Sites that the protocol may yet choose, and that could not take all their trains."""
    today = Ledger(stage.ledger.limits, None, 1)
    today.carry(standing.doses)
    others = dict.fromkeys(d.site for d in standing.doses if d.site not in stage.named)
    chosen = [each for each in stage.ledger.session_doses() if each.site not in stage.named]
    short = [
        str(site)
        for site in others
        if any(today.overdraft(Dose(each.kind, site, each.amount)) for each in chosen)
    ]
    text = f"too little dose is left today at {listing(short)}: if chosen, trains will be refused"
    return [text] if short else []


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
    def __init__(
        self, experiment: Experiment, device: wire.Description, rig: RigSettings, standing: Standing
    ) -> None:
        self.now_tick = device.now_tick
        self.ledger = Ledger(
            limits_for(rig, device, standing), device.stimulator, device.ticks_per_second
        )
        self.trains: Counter[Stimulus] = Counter()
        self.sites: set[str] = set()
        self.shams = 0
        self._device, self._stimulator = device, rig.stimulator
        self._may_run_out = experiment.protocol_type.spends_dose_budget
        self.loads = 0
        self.load_s = getattr(rig.stimulator, "load_s", LOAD_S)
        self._baseline_s = baseline_s(experiment.settings.effects)
        self._magazine = Magazine(
            device.stimulator, lambda *train: not isinstance(self.ledger.vet_alone(*train), Breach)
        )
        if device.stimulator is None and hasattr(experiment.settings, "stimulus"):
            raise RigError(f"the protocol stimulates, but {device.name} has no stimulator")
        check_bars(rig, device)
        self._barred = standing.barred
        settings = experiment.settings
        self.named = {None, *settings.named_channels(), *_named_sites(settings.model_dump())}
        # The sites that a ranking picks here are made up, so theirs counts only in the total.
        self.ledger.carry(
            d if d.site in self.named else d._replace(site="") for d in standing.doses
        )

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
                is_spent = vetted.limit.startswith(ARRAY_LIMIT)
                may_go_on = self.trains or (is_spent and "session" not in vetted.limit)
                if self._may_run_out and may_go_on and "_dose_" in vetted.limit:
                    return Outcome(status="refused", reason=vetted.reason, limit=vetted.limit)
                reason = vetted.reason
                if is_spent:
                    reason += "; `fcf-rig array` shows what the earlier sessions gave"
                elif why := self._barred.get(trial.site):
                    reason += f" {why}; `fcf-rig array --unbar` lifts that"
                raise RigError(f"train {self.trains.total() + 1} would be refused: {reason}")
            if self._stimulator and vetted not in self.trains:
                try:
                    self._stimulator.check_train(vetted)
                except ValueError as error:
                    raise RigError(f"the stimulator cannot give {vetted}: {error}") from error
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
