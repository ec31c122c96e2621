"""Blackrock's CereStim R96, through `cerestim`, the SWIG wrapper of its library.

Each train is a script of one pattern. `manualStimulus` would be simpler, but `stop` ends only
scripts, and the wrapper keeps Python's lock through every call: one that lasted as long as a train
would hold up the frames and the heartbeat's watch too.
"""

import math
from importlib import import_module
from typing import Any

from protocols.stimuli import BiphasicTrain, Stimulus
from rig.bridges.acquisition.base import Edge
from rig.bridges.stimulators.base import Stimulator, sync_doubt
from rig.config.hardware import CERESTIM_MOST_HZ, CERESTIM_MOST_UA, CereStimSettings
from rig.errors import RigError
from rig.safety.limits import CurrentLimits

_PATTERN = 1
_READ, _WRITE = 0, 1
_LEAST_HZ = 4
_LINK = "check its USB cable and power"
#: By name, since the numbers differ between versions of the library.
_RESULTS = {
    "BNOTIMPLEMENTED": "this version of the library cannot do that",
    "BINVALIDINTERFACE": "the library does not support USB on this system",
    "BINTERFACETIMEOUT": f"it did not answer: {_LINK}",
    "BDEVICEREGISTERED": "another program has it: close Stim Manager and MATLAB",
    "BCONNECTED": "another program has it: close Stim Manager and MATLAB",
    "BINVALIDPARAMS": "the library refused the arguments",
    "BDISCONNECTED": f"it is disconnected: {_LINK}",
    "BSTIMDETACHED": f"it is unplugged: {_LINK}",
    "BINTERFACEWRITE": f"its port cannot be opened: {_LINK}",
    "BINTERFACEREAD": f"its port cannot be opened: {_LINK}",
    "BWRITEERR": f"a command could not be sent: {_LINK}",
    "BREADERR": f"its answer could not be read: {_LINK}",
    "BECHOERROR": f"its answer was garbled: {_LINK}",
    "BLIBRARYFIRMWARE": "its firmware does not go with this version of the library",
    "BNOK": "it could not carry out the command",
    "BSEQUENCEERROR": "it is busy with a script, or waiting for a trigger",
    "BINVALIDCHANNEL": "it has no such channel: check stimulator.wiring",
    "BINVALIDVOLTAGE": "the compliance voltage is outside its range",
    "BINVALIDAMPLITUDE": "the amplitude is outside its range: is it a macro-stimulator?",
    "BINVALIDPULSES": "the number of pulses is outside its range",
    "BINVALIDWIDTH": "the phase width is outside its range",
    "BINVALIDINTERPULSE": "the time between pulses is outside its range",
    "BINVALIDINTERPHASE": "the time between phases is outside its range",
    "BINVALIDFREQUENCY": "the frequency is outside its range",
    "BSTIMULIMODULES": "no current module is enabled",
    "BMODULEUNAVAILABLE": "no current module is available",
    "BCONFIGNOTACTIVE": "it has lost the pattern",
    "BEMPTYCONFIG": "it has lost the pattern",
    "BPHASENOTBALANCED": "the two phases do not carry the same charge",
    "BPHASEGREATMAX": "the charge of a phase is above its maximum",
    "BAMPGREATMAX": "the amplitude is above its maximum",
    "BWIDTHGREATMAX": "the phase width is above its maximum",
    "BVOLTGREATMAX": "the compliance voltage is above its maximum",
    "BFREQUENCYGREATMAX": "the frequency is above its maximum",
    "BDEVICELOCKED": "it has locked itself over a fault in its hardware",
}


class CereStim(Stimulator):
    def __init__(self, settings: CereStimSettings, limits: CurrentLimits) -> None:
        try:
            self._sdk: Any = import_module("cerestim")
        except ImportError as error:
            raise RigError(
                f"this needs cerestim ({error}): build CerebusOSS/CereStimWrapper with "
                "Blackrock's CereStim API, on Windows"
            ) from error
        self._settings, self._limits = settings, limits
        self._device: Any = None
        self._open()

    def prepare(self, site: str, stimulus: Stimulus) -> None:
        assert isinstance(stimulus, BiphasicTrain)
        self.stop()
        sdk, wiring, self._train = self._sdk, self._settings.wiring, stimulus
        # By name: the number for each polarity differs between the vendor's languages.
        first = sdk.BWF_CATHODIC_FIRST if stimulus.cathodic_first else sdk.BWF_ANODIC_FIRST
        amplitudes_ua, widths_us = zip(*stimulus.phases, strict=True)
        numbers = (*amplitudes_ua, *widths_us, stimulus.frequency_hz, stimulus.interphase_us)
        self._call(
            "configureStimulusPattern", _PATTERN, first, stimulus.pulses, *map(round, numbers)
        )
        self._call("beginningOfSequence")
        self._call("autoStimulus", wiring[site] if wiring else int(site), _PATTERN)
        self._call("endOfSequence")

    def fire(self) -> None:
        self._call("play", 1)  # 0 would be for ever

    def is_playing(self) -> bool:
        return bool(self._state() == self._sdk.BSEQ_PLAYING)

    def stop(self) -> None:
        """Bring it to rest from whatever state it is in. Each has its own way out."""
        if self._device is None:
            self._open()
            return
        sdk = self._sdk
        ways_out = {sdk.BSEQ_WRITING: "endOfSequence", sdk.BSEQ_TRIGGER: "stopTriggerStimulus"}
        for _ in range(3):
            if (state := self._state()) == sdk.BSEQ_STOP:
                return
            # Its result says little: `stop` fails if the script has just ended by itself.
            getattr(self._device, ways_out.get(state, "stop"))()
        if self._state() != sdk.BSEQ_STOP:
            raise RigError("the CereStim does not stop: switch it off")

    def close(self) -> None:
        device, self._device = self._device, None
        if device is not None:
            device.disconnect()

    def doubt(self, edges: list[Edge], ticks_per_second: float) -> str | None:
        train, period_ms = self._train, 1000 / self._train.frequency_hz
        last_pulse_ends_ms = (train.pulses - 1) * period_ms + train.pulse_us / 1000
        if len(edges) == 2 * train.pulses:  # should its sync output mark each pulse
            edges = [edges[0], edges[-1]]
        return sync_doubt(edges, ticks_per_second, last_pulse_ends_ms, train.pulses * period_ms)

    def _open(self) -> None:
        sdk, wanted = self._sdk, self._settings.serial_number
        result, numbers = sdk.BStimulator.scanForDevices()
        if result != sdk.BSUCCESS or not numbers:
            raise RigError(f"no CereStim was found: {_LINK}")
        if wanted not in numbers and (wanted is not None or len(numbers) > 1):
            found = ", ".join(map(str, numbers))
            raise RigError(f"set stimulator.serial_number to that of a CereStim here: {found}")
        self._device = sdk.BStimulator()
        try:
            self._call("setDevice", 0 if wanted is None else list(numbers).index(wanted))
            self._call("connect", sdk.BINTERFACE_DEFAULT, None)  # the library's own USB settings
            self.stop()
            if self._device.isSafetyDisabled():
                raise RigError("the CereStim's own safety checks are disabled: restart it")
            self._set_maximum_values()
            if volts := self._settings.compliance_v:
                level = getattr(sdk, f"BOCVOLT{volts:.1f}".replace(".", "_"))
                self._call("maxOutputVoltage", sdk.BMaxOutputVoltage(), _WRITE, level)
        except BaseException:
            self.close()
            raise

    def _set_maximum_values(self) -> None:
        """A third copy of the limits, which holds whatever this computer does."""
        limits, values = self._limits, self._sdk.BMaximumValues()
        self._call("stimulusMaxValues", values, _READ, 0, 0, 0, 0)
        density_nc = limits.max_charge_density_uc_cm2 * (limits.electrode_area_um2 or 0) / 1e5
        charge_pc = 1000 * min(limits.max_charge_per_phase_nc, density_nc or math.inf)
        wanted = (
            _whole(limits.max_current_ua, 1, CERESTIM_MOST_UA),
            _whole(charge_pc, 1, self._device.getMaxHardCharge()),
            _whole(limits.max_frequency_hz, _LEAST_HZ, CERESTIM_MOST_HZ),
        )
        self._call("stimulusMaxValues", values, _WRITE, values.voltage, *wanted)
        self._call("stimulusMaxValues", values, _READ, 0, 0, 0, 0)
        if (found := (values.amplitude, values.phaseCharge, values.frequency)) != wanted:
            raise RigError(f"the CereStim kept its maximum µA, pC and Hz at {found}, not {wanted}")

    def _state(self) -> int:
        status = self._sdk.BSequenceStatus()
        self._call("readSequenceStatus", status)
        return int(status.status)

    def _call(self, name: str, *arguments: Any) -> None:
        if (result := getattr(self._device, name)(*arguments)) == self._sdk.BSUCCESS:
            return
        known = {getattr(self._sdk, key, None): words for key, words in _RESULTS.items()}
        words = known.get(result, "see BResult in its manual")
        if words.endswith(_LINK):
            self.close()  # the next command connects again
        raise RigError(f"the CereStim refused {name} with code {result}: {words}")


def _whole(limit: float, least: int, most: int) -> int:
    return min(max(math.floor(limit * (1 + 1e-9)), least), most)
