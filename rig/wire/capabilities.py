"""What a stimulator can deliver, and what it makes of a request."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from protocols.stimuli import BiphasicTrain, LightPulse, Stimulus, StimulusKind
from protocols.strict import ChannelId, NonNegative, Positive, Strict


def _least_first(bounds: list[float]) -> list[float]:
    if bounds[0] > bounds[1]:
        raise ValueError(f"give the least value first, not {bounds[0]:g}")
    return bounds


Quantity = Literal[
    "amplitude_ua",
    "phase_width_us",
    "interphase_us",
    "frequency_hz",
    "pulses",
    "power_mw",
    "duration_ms",
]
Range = Annotated[
    list[NonNegative], Field(min_length=2, max_length=2), AfterValidator(_least_first)
]


class Capabilities(Strict):
    """What a stimulator can give, and the steps to which each stimulus is rounded."""

    kinds: list[StimulusKind] = Field(min_length=1)
    #: Channel ids, or other names for outputs that record nothing, such as a fibre.
    sites: list[ChannelId] = Field(min_length=1, max_length=4096)
    current_step_ua: Positive | None = None
    time_step_us: Positive | None = None
    #: If set, the frequency is rounded to this, and not the period to `time_step_us`.
    frequency_step_hz: Positive | None = None
    #: The least and the most that it can deliver. Those of a phase hold for both phases.
    ranges: dict[Quantity, Range] = Field(default_factory=dict)
    #: If set, trains must be loaded beforehand, and at most this many different ones.
    max_loaded: int | None = Field(default=None, ge=1)
    max_loaded_per_site: int | None = Field(default=None, ge=1)

    def realise(self, site: str, stimulus: Stimulus) -> Stimulus:
        """The stimulus on the device's own steps. Raises ValueError if it cannot be delivered."""
        if stimulus.kind not in self.kinds:
            raise ValueError(f"the stimulator cannot deliver a {stimulus.kind} stimulus")
        if site not in self.sites:
            raise ValueError(f"the stimulator has no site {site!r}")
        if isinstance(stimulus, LightPulse):
            duration_us = self._time(stimulus.duration_ms * 1000, "duration_ms")
            stimulus = LightPulse(power_mw=stimulus.power_mw, duration_ms=duration_us / 1000)
        else:
            stimulus = self._realise_train(stimulus)
        for key, value in _quantities(stimulus):
            least, most = self.ranges.get(key, (value, value))
            if not least * (1 - 1e-9) <= value <= most * (1 + 1e-9):
                raise ValueError(
                    f"{key} = {value:g} is outside the stimulator's range of {least:g} to {most:g}"
                )
        return stimulus

    def check_room_for(self, sites: Sequence[str]) -> None:
        """Raises ValueError unless one train for each entry of `sites` can be loaded at once."""
        if self.max_loaded is not None and len(sites) > self.max_loaded:
            raise ValueError(
                f"the protocol uses {len(sites)} different trains, "
                f"but the stimulator holds {self.max_loaded}"
            )
        most = max(map(sites.count, sites), default=0) if self.max_loaded_per_site else 0
        if self.max_loaded_per_site and most > self.max_loaded_per_site:
            raise ValueError(
                f"the protocol uses {most} different trains at one site, "
                f"but the stimulator holds {self.max_loaded_per_site} for each"
            )

    def _realise_train(self, train: BiphasicTrain) -> BiphasicTrain:
        fields = train.model_dump()
        for key in ("amplitude_ua", "second_amplitude_ua"):
            fields[key] = fields[key] and _on_steps(fields[key], self.current_step_ua, key)
        for key in ("phase_width_us", "second_phase_width_us", "interphase_us"):
            fields[key] = fields[key] and self._time(fields[key], key)
        period_us = 1e6 / train.frequency_hz
        if self.frequency_step_hz:
            frequency_hz = _on_steps(train.frequency_hz, self.frequency_step_hz, "frequency_hz")
            stepped_us = 1e6 / frequency_hz
        else:
            stepped_us = self._time(period_us, "frequency_hz")
            frequency_hz = 1e6 / stepped_us
        if stepped_us != period_us:
            # The number of pulses is what was asked for; the train stretches to hold them.
            fields["frequency_hz"] = frequency_hz
            fields["duration_ms"] = train.duration_ms * stepped_us / period_us
        return BiphasicTrain.model_validate(fields)

    def _time(self, microseconds: float, key: str) -> float:
        return _on_steps(microseconds, self.time_step_us, key)


def _quantities(stimulus: Stimulus) -> Iterator[tuple[Quantity, float]]:
    yield "duration_ms", stimulus.duration_ms
    if isinstance(stimulus, LightPulse):
        yield "power_mw", stimulus.power_mw
        return
    for amplitude_ua, width_us in stimulus.phases:
        yield "amplitude_ua", amplitude_ua
        yield "phase_width_us", width_us
    yield "interphase_us", stimulus.interphase_us
    yield "frequency_hz", stimulus.frequency_hz
    yield "pulses", stimulus.pulses


def _on_steps(value: float, step: float | None, key: str) -> float:
    if step is None:
        return value
    stepped = round(value / step) * step
    if not stepped:
        raise ValueError(f"{key} is too small for the stimulator's step of {step:g}")
    return value if abs(stepped - value) <= 1e-9 * value else stepped
