"""What can be delivered: a train of biphasic current pulses, or a pulse of light."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from protocols.strict import NonNegative, Positive, Strict


class BiphasicTrain(Strict):
    """Pulses begin at the onset and every 1/frequency after it, for `duration_ms`.

    The second phase mirrors the first unless it is given its own amplitude or width.
    """

    kind: Literal["biphasic"] = "biphasic"
    #: The current of the first phase.
    amplitude_ua: Positive
    #: The length of each phase.
    phase_width_us: Positive = 200.0
    #: The pause between the two phases.
    interphase_us: NonNegative = 0.0
    #: The rate of pulses within the train.
    frequency_hz: Annotated[Positive, Field(ge=1e-3)] = 200.0
    #: The length of the train.
    duration_ms: Positive = 120.0
    #: Whether the first phase is the negative one.
    cathodic_first: bool = True
    #: Unset: that of the first phase.
    second_amplitude_ua: Positive | None = None
    #: Unset: that of the first phase.
    second_phase_width_us: Positive | None = None

    @model_validator(mode="after")
    def _pulse_fits_period(self) -> Self:
        if self.pulse_us > 1e6 / self.frequency_hz:
            raise ValueError(
                f"a pulse of {self.pulse_us:g} µs does not fit "
                f"the period at frequency_hz = {self.frequency_hz:g}"
            )
        return self

    @property
    def phases(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """`(amplitude_ua, width_us)` of each phase."""
        return (self.amplitude_ua, self.phase_width_us), (
            self.second_amplitude_ua or self.amplitude_ua,
            self.second_phase_width_us or self.phase_width_us,
        )

    @property
    def phase_charges_nc(self) -> tuple[float, float]:
        (first_ua, first_us), (second_ua, second_us) = self.phases
        return first_ua * first_us / 1000, second_ua * second_us / 1000

    @property
    def pulse_us(self) -> float:
        return self.phases[0][1] + self.interphase_us + self.phases[1][1]

    @property
    def pulses(self) -> int:
        # Rounded first, so that 120 ms at 200 Hz is 24 pulses and not 24.000000000000004.
        return max(math.ceil(round(self.duration_ms * self.frequency_hz / 1000, 9)), 1)

    @property
    def length_ms(self) -> float:
        """Onset to offset: the duration, or longer if the last pulse overhangs it."""
        last_pulse_ends_ms = (self.pulses - 1) * 1000 / self.frequency_hz + self.pulse_us / 1000
        return max(self.duration_ms, last_pulse_ends_ms)

    @property
    def dose(self) -> float:
        """Charge in µC, counting the larger phase of each pulse."""
        return self.pulses * max(self.phase_charges_nc) / 1000

    @property
    def strength(self) -> float:
        return self.amplitude_ua

    def with_strength(self, amplitude_ua: float) -> Self:
        """The same train with both phases scaled."""
        second = self.second_amplitude_ua
        return self.model_validate(
            self.model_dump()
            | {
                "amplitude_ua": amplitude_ua,
                "second_amplitude_ua": second and second * amplitude_ua / self.amplitude_ua,
            }
        )

    def __str__(self) -> str:
        return (
            f"{self.amplitude_ua:g} µA, {self.phase_width_us:g} µs a phase, "
            f"{self.frequency_hz:g} Hz for {self.duration_ms:g} ms"
        )


class LightPulse(Strict):
    """Constant light, with its power measured at the fibre's tip."""

    kind: Literal["light"] = "light"
    #: The power at the tip.
    power_mw: Positive
    #: How long the light is on.
    duration_ms: Positive

    @property
    def length_ms(self) -> float:
        return self.duration_ms

    @property
    def dose(self) -> float:
        """Energy in mJ."""
        return self.power_mw * self.duration_ms / 1000

    @property
    def strength(self) -> float:
        return self.power_mw

    def with_strength(self, power_mw: float) -> Self:
        return self.model_validate(self.model_dump() | {"power_mw": power_mw})

    def __str__(self) -> str:
        return f"{self.power_mw:g} mW of light for {self.duration_ms:g} ms"


Stimulus = Annotated[BiphasicTrain | LightPulse, Field(discriminator="kind")]
StimulusKind = Literal["biphasic", "light"]
DOSE_UNITS: dict[str, str] = {"biphasic": "µC", "light": "mJ"}
STRENGTH_UNITS: dict[str, str] = {"biphasic": "µA", "light": "mW"}


def length_ticks(stimulus: Stimulus, ticks_per_second: float) -> int:
    """Onset to offset, rounded up."""
    return max(math.ceil(round(stimulus.length_ms * ticks_per_second / 1000, 6)), 1)
