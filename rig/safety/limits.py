"""The lab's limits, and what they say of one stimulus on its own."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from protocols.stimuli import BiphasicTrain, LightPulse, Stimulus
from protocols.strict import ChannelId, NonNegative, Positive, Strict

Fraction = Annotated[float, Field(ge=0, le=1)]


@dataclass(frozen=True)
class Breach:
    """Why a request is refused: the rig-file key or other rule, and a line for the operator."""

    limit: str
    reason: str


class CurrentLimits(Strict):
    """The defaults admit 15 µA × 200 µs at 200 Hz for 120 ms, and little more."""

    #: No current is allowed without it. It has no default, since charge density depends on it and
    #: tips vary several-fold.
    electrode_area_um2: Positive | None = None
    #: Of either phase.
    max_current_ua: NonNegative = 16.0
    #: Current times phase width.
    max_charge_per_phase_nc: NonNegative = 3.2
    #: The charge of a phase over the electrode's area.
    max_charge_density_uc_cm2: NonNegative = 160.0
    #: The difference between the two phases' charges, as a share of the larger.
    max_charge_imbalance: Fraction = 0.01
    #: Of the pulses within a train.
    max_frequency_hz: NonNegative = 210.0
    #: From a train's onset to its end.
    max_train_ms: NonNegative = 130.0
    #: From the end of any train to the next onset.
    min_gap_s: NonNegative = 1.0
    #: The share of any `limits.duty_window_s` that trains may fill.
    max_duty_cycle: Fraction = 0.05
    #: Pulses times charge per phase, summed over one electrode's trains in the last 24 hours.
    max_electrode_dose_uc: NonNegative = 15.0
    #: The same, over all electrodes.
    max_session_dose_uc: NonNegative = 75.0

    @property
    def max_doses(self) -> dict[str, float]:
        """The cumulative limits by key: a site's, then the session's."""
        return self.model_dump(include={"max_electrode_dose_uc", "max_session_dose_uc"})


class LightLimits(Strict):
    #: The diameter of the fibre's core. No light is allowed without it.
    fiber_core_um: Positive | None = None
    #: At the fibre's tip.
    max_power_mw: NonNegative = 2.2
    #: The power over the area of the core.
    max_irradiance_mw_mm2: NonNegative = 75.0
    #: Of one pulse.
    max_duration_ms: NonNegative = 130.0
    #: From the end of any pulse to the next onset.
    min_gap_s: NonNegative = 0.02
    #: The share of any `limits.duty_window_s` that light may fill.
    max_duty_cycle: Fraction = 0.1
    #: Power times duration, summed over one site's pulses in the last 24 hours.
    max_site_dose_mj: NonNegative = 200.0
    #: The same, over all sites.
    max_session_dose_mj: NonNegative = 200.0

    @property
    def max_doses(self) -> dict[str, float]:
        return self.model_dump(include={"max_site_dose_mj", "max_session_dose_mj"})


class Limits(Strict):
    #: Electrodes that are never stimulated.
    barred: list[ChannelId] = Field(default_factory=list)
    #: The time over which duty cycles are taken.
    duty_window_s: Annotated[float, Field(gt=0, le=3600)] = 60.0
    current: CurrentLimits = CurrentLimits()
    light: LightLimits = LightLimits()

    def of_kind(self, kind: str) -> tuple[str, CurrentLimits | LightLimits]:
        """The section that governs a kind of stimulus, with its name in the rig file."""
        return ("limits.light", self.light) if kind == "light" else ("limits.current", self.current)

    def breach(self, stimulus: Stimulus) -> Breach | None:
        """The first limit that this stimulus exceeds, whenever and wherever it is delivered."""
        section, limits = self.of_kind(stimulus.kind)
        if isinstance(stimulus, LightPulse):
            size_key, size = "fiber_core_um", self.light.fiber_core_um
            measures = _light_measures(stimulus, size or math.inf)
        else:
            size_key, size = "electrode_area_um2", self.current.electrode_area_um2
            measures = _current_measures(stimulus, size or math.inf)
        for key, what, value, unit in measures:
            if found := exceeds(f"{section}.{key}", what, value, getattr(limits, key), unit):
                return found
        if size is None:
            return Breach(f"{section}.{size_key}", f"the rig file must set {section}.{size_key}")
        return None

    def looser_than(self, other: "Limits") -> list[str]:
        """Each limit that allows more than `other` does. Barred sites are not compared."""
        mine, theirs = self._by_key(), other._by_key()
        # A larger size or window spreads the same stimulus more thinly. No size allows nothing.
        return [
            f"{key} = {value:g} (it was {'unset' if was is None else format(was, 'g')})"
            for key, value in mine.items()
            if value is not None
            and ((was := theirs[key]) is None or (value < was if ".min_" in key else value > was))
        ]

    def largest(self, kind: str, length_ms: float) -> tuple[float, float]:
        """The dose and the length in ms of the largest stimulus allowed, drawn out to at least
        `length_ms`. It stands in for one of which nothing else is known.
        """
        if kind == "light":
            length_ms = max(length_ms, self.light.max_duration_ms)
            return self.light.max_power_mw * length_ms / 1000, length_ms
        length_ms = max(length_ms, self.current.max_train_ms)
        pulses = max(math.ceil(length_ms * self.current.max_frequency_hz / 1000), 1)
        return pulses * self.current.max_charge_per_phase_nc / 1000, length_ms

    def _by_key(self) -> dict[str, float | None]:
        return {"limits.duty_window_s": self.duty_window_s} | {
            f"{section}.{key}": value
            for section, limits in map(self.of_kind, ("biphasic", "light"))
            for key, value in limits
        }


def exceeds(key: str, what: str, value: float, limit: float, unit: str) -> Breach | None:
    # Written so that NaN fails, and so that a value at the limit survives rounding.
    if value <= limit * (1 + 1e-9):
        return None
    return Breach(key, f"{what} of {value:.6g}{unit} exceeds {key} = {limit:g}")


_Measures = Iterator[tuple[str, str, float, str]]


def _current_measures(train: BiphasicTrain, area_um2: float) -> _Measures:
    first_nc, second_nc = train.phase_charges_nc
    charge_nc = max(first_nc, second_nc)
    yield "max_current_ua", "a current", max(ua for ua, _ in train.phases), " µA"
    yield "max_charge_per_phase_nc", "a charge per phase", charge_nc, " nC"
    yield "max_charge_density_uc_cm2", "a charge density", charge_nc * 1e5 / area_um2, " µC/cm²"
    imbalance = abs(first_nc - second_nc) / charge_nc if charge_nc else math.nan
    yield "max_charge_imbalance", "a charge imbalance", round(imbalance, 12), ""
    yield "max_frequency_hz", "a frequency", train.frequency_hz, " Hz"
    yield "max_train_ms", "a train", train.length_ms, " ms"


def _light_measures(pulse: LightPulse, core_um: float) -> _Measures:
    core_mm2 = math.pi * (core_um / 2000) ** 2
    irradiance = pulse.power_mw / core_mm2 if core_mm2 else math.inf
    yield "max_power_mw", "a power", pulse.power_mw, " mW"
    yield "max_irradiance_mw_mm2", "an irradiance", irradiance, " mW/mm²"
    yield "max_duration_ms", "a light pulse", pulse.duration_ms, " ms"
