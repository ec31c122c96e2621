"""The dry run: a protocol against the real limits, with no data and nothing sent."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from protocols.model import ProtocolError
from protocols.requests import Answer, Job, Outcome, Prepare, Request, Trial, Wait, Waited
from protocols.stimuli import Stimulus, length_ticks
from rig import wire
from rig.config.protocol_file import Experiment
from rig.config.rig_file import RigSettings
from rig.daemon.conversation import Conversation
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


def rehearse(experiment: Experiment, device: wire.Description, rig: RigSettings) -> Rehearsal:
    """Raises RigError with the first thing that would go wrong."""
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
        if isinstance(request, Job):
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
    )


def stand_in(experiment: Experiment, rig: RigSettings) -> wire.Description:
    """A device for `check`, which connects to nothing: the layout's channels, or else 96 and
    whichever others the files name. `run` rehearses again on the real one.
    """
    named = [*experiment.settings.named_channels(), *rig.limits.barred]
    channels = list(dict.fromkeys([*map(str, range(1, 97)), *(named if rig.device else [])]))
    positions_um = np.column_stack(np.divmod(np.arange(len(channels)), 10)) * 400.0
    if rig.layout:
        places = read_positions(Path(rig.layout))
        channels, positions_um = list(places), np.array(list(places.values()))
    return wire.Description(
        name="the rig",
        stream="dry run",
        channels=channels,
        positions_um=positions_um.tolist(),
        ticks_per_second=30_000,
        now_tick=0,
        stimulator=wire.Capabilities(kinds=["biphasic", "light"], sites=channels),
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
        self._max_loaded = device.stimulator.max_loaded if device.stimulator else None
        self._loaded: list[tuple[str, Stimulus]] = []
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
                if self._max_loaded is not None and len(trains) > self._max_loaded:
                    raise RigError(
                        f"the protocol uses {len(trains)} different trains, "
                        f"but the stimulator holds {self._max_loaded}"
                    )
                self._loaded = trains
        return Answer()

    def _trial(self, trial: Trial) -> Outcome:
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
            if self._max_loaded is not None and (trial.site, stimulus) not in self._loaded:
                raise RigError(
                    f"the stimulator must be loaded beforehand with at most {self._max_loaded} "
                    "trains, but the protocol chooses its own as it goes"
                )
            self.ledger.book(trial.site, stimulus := vetted, onset_tick)
            self.trains[stimulus] += 1
            self.sites.add(trial.site)
        self.now_tick += length_ticks(stimulus, self._device.ticks_per_second)
        return Outcome(
            status="sham" if trial.site is None else "delivered",
            onset_tick=onset_tick,
            offset_tick=self.now_tick,
        )
