"""What a stimulator can deliver, and what it makes of a request."""

from pydantic import Field

from protocols.model import ChannelId, Positive, Strict
from protocols.stimuli import BiphasicTrain, LightPulse, Stimulus, StimulusKind


class Capabilities(Strict):
    kinds: list[StimulusKind] = Field(min_length=1)
    #: Channel ids, or other names for outputs that record nothing, such as a fibre.
    sites: list[ChannelId] = Field(min_length=1, max_length=4096)
    current_step_ua: Positive | None = None
    time_step_us: Positive | None = None
    #: If set, trains must be loaded beforehand, and at most this many different ones.
    max_loaded: int | None = Field(default=None, ge=1)

    def realise(self, site: str, stimulus: Stimulus) -> Stimulus:
        """The stimulus on the device's own steps. Raises ValueError if it cannot be delivered."""
        if stimulus.kind not in self.kinds:
            raise ValueError(f"the stimulator cannot deliver a {stimulus.kind} stimulus")
        if site not in self.sites:
            raise ValueError(f"the stimulator has no site {site!r}")
        if isinstance(stimulus, LightPulse):
            duration_us = self._time(stimulus.duration_ms * 1000, "duration_ms")
            return LightPulse(power_mw=stimulus.power_mw, duration_ms=duration_us / 1000)
        return self._realise_train(stimulus)

    def _realise_train(self, train: BiphasicTrain) -> BiphasicTrain:
        fields = train.model_dump()
        for key in ("amplitude_ua", "second_amplitude_ua"):
            fields[key] = fields[key] and _on_steps(fields[key], self.current_step_ua, key)
        for key in ("phase_width_us", "second_phase_width_us", "interphase_us"):
            fields[key] = fields[key] and self._time(fields[key], key)
        period_us = 1e6 / train.frequency_hz
        stepped_us = self._time(period_us, "frequency_hz")
        if stepped_us != period_us:
            # The number of pulses is what was asked for; the train stretches to hold them.
            fields["frequency_hz"] = 1e6 / stepped_us
            fields["duration_ms"] = train.duration_ms * stepped_us / period_us
        return BiphasicTrain.model_validate(fields)

    def _time(self, microseconds: float, key: str) -> float:
        return _on_steps(microseconds, self.time_step_us, key)


def _on_steps(value: float, step: float | None, key: str) -> float:
    if step is None:
        return value
    stepped = round(value / step) * step
    if not stepped:
        raise ValueError(f"{key} is too small for the stimulator's step of {step:g}")
    return value if abs(stepped - value) <= 1e-9 * value else stepped
