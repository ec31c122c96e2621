"""Values that the limits let through, but that were probably typed in another unit."""

from collections.abc import Iterator

from protocols.stimuli import BiphasicTrain, Stimulus

#: Key -> its unit, the least value in common use, and the larger units that it is mistaken for.
_USUAL: dict[str, tuple[str, float, dict[str, float]]] = {
    "amplitude_ua": ("µA", 0.5, {"mA": 1e3, "A": 1e6}),
    "second_amplitude_ua": ("µA", 0.5, {"mA": 1e3, "A": 1e6}),
    "phase_width_us": ("µs", 10, {"ms": 1e3, "s": 1e6}),
    "second_phase_width_us": ("µs", 10, {"ms": 1e3, "s": 1e6}),
    "interphase_us": ("µs", 1, {"ms": 1e3, "s": 1e6}),
    "power_mw": ("mW", 0.02, {"W": 1e3}),
    "duration_ms": ("ms", 0.5, {"s": 1e3}),
}
_LEAST_FREQUENCY_HZ = 1.0
_LONGEST_PERIOD_S = 600.0


def unit_doubts(stimulus: Stimulus, period_s: float | None = None) -> list[str]:
    doubts = list(_of_the_stimulus(stimulus))
    if period_s and period_s > _LONGEST_PERIOD_S:
        doubts.append(_doubt("timing.period_s", period_s, "s", "ms", 1e-3))
    return doubts


def _of_the_stimulus(stimulus: Stimulus) -> Iterator[str]:
    fields = stimulus.model_dump()
    if isinstance(stimulus, BiphasicTrain):
        if stimulus.frequency_hz < _LEAST_FREQUENCY_HZ and stimulus.pulses == 1:
            yield _doubt("stimulus.frequency_hz", stimulus.frequency_hz, "Hz", "kHz", 1e3)
        if stimulus.duration_ms * 1000 >= stimulus.pulse_us > _USUAL["phase_width_us"][1]:
            del fields["duration_ms"]  # as long as one whole pulse, which is how one is asked for
    for key, (unit, least, mistaken) in _USUAL.items():
        if (value := fields.get(key)) and value < least:
            reaching = (name for name, factor in mistaken.items() if value * factor >= least)
            likely = next(reaching, list(mistaken)[-1])
            yield _doubt(f"stimulus.{key}", value, unit, likely, mistaken[likely])


def _doubt(key: str, value: float, unit: str, likely: str, factor: float) -> str:
    return (
        f"{key} = {value:g} means {value:g} {unit}, which is unusual: "
        f"if you meant {value:g} {likely}, write {value * factor:g}"
    )
