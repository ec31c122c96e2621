"""What an acquisition system recorded of one train. Times are in seconds from its trigger."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from protocols.stimuli import Stimulus
from rig import wire
from rig.bridges.acquisition.probe import Probe

Span = tuple[float, float]
#: A digital input: the Open Ephys processor that it belongs to, if any, and its number.
Line = tuple[int | None, int]

#: The trigger is placed by an estimate of the clock, so its effects may seem to precede it.
_EARLY_S = 0.02
_LEAST_BASELINE_S = 0.02
#: An artefact is this many times what the baseline exceeds for 1 % of the time.
_ARTEFACT_FACTOR = 3.0
_LEAST_CROSSINGS = 3


@dataclass(frozen=True)
class Shot:
    site: str
    stimulus: Stimulus
    ack: wire.Ack
    #: As the bridge gave it.
    onset_s: float | None = None
    #: The first and last change of each line that was quiet before, and whether the first fell.
    line_spans: dict[Line, Span] = field(default_factory=dict)
    falling_lines: frozenset[Line] = frozenset()
    #: The artefact on each channel, in any unit. Empty if there is none.
    sizes: dict[str, float] = field(default_factory=dict)
    has_voltage: bool = False
    #: Only voltage gives it.
    artefact_span: Span | None = None
    stop_s: float | None = None

    @property
    def pulses_s(self) -> float:
        """From the onset to the end of the last pulse."""
        if isinstance(train := self.stimulus, wire.LightPulse):
            return train.duration_ms / 1000
        return (train.pulses - 1) / train.frequency_hz + train.pulse_us / 1e6

    @property
    def output_span(self) -> Span | None:
        """By the artefact, or else by the line that was busy for longest."""
        spans = [span for span in self.line_spans.values() if span[1] > span[0]]
        return self.artefact_span or max(spans, key=lambda span: span[1] - span[0], default=None)

    @property
    def was_cut(self) -> bool:
        span = self.output_span
        return span is not None and span[1] - span[0] < 0.9 * self.pulses_s


def read_shot(
    probe: Probe,
    device: wire.Description,
    site: str,
    stimulus: Stimulus,
    ack: wire.Ack,
    stop_tick: int | None,
) -> Shot:
    if ack.status == "rejected":
        return Shot(site, stimulus, ack)

    def seconds(tick: NDArray | int) -> NDArray:
        return (np.asarray(tick) - probe.trigger_tick) / device.ticks_per_second

    def on_the_bridges_clock(tick: int | None) -> float | None:
        return None if tick is None else float(seconds(tick - probe.offset_ticks))

    changes = defaultdict(list)
    for change in list(probe.changes):
        changes[change.node, change.line].append((float(seconds(change.tick)), change.level))
    quiet = {line: seen for line, seen in changes.items() if seen[0][0] > -_EARLY_S}
    voltage, span = _voltage(probe, device.channels), None
    if (
        has_voltage := voltage is not None
        and seconds(voltage[0][0]) < -_EARLY_S - _LEAST_BASELINE_S
    ):
        assert voltage
        sizes, span = _voltage_artefact(seconds(voltage[0]), voltage[1])
    else:
        ticks, indices = np.hstack([np.empty((2, 0), np.int64), *map(np.array, list(probe.spikes))])
        sizes = _crossings(seconds(ticks), indices, len(device.channels), stimulus)
    return Shot(
        site,
        stimulus,
        ack,
        onset_s=on_the_bridges_clock(ack.onset_tick),
        line_spans={line: (seen[0][0], seen[-1][0]) for line, seen in quiet.items()},
        falling_lines=frozenset(line for line, seen in quiet.items() if not seen[0][1]),
        sizes=dict(zip(device.channels, sizes.tolist(), strict=True)) if sizes.any() else {},
        has_voltage=bool(has_voltage),
        artefact_span=span,
        stop_s=on_the_bridges_clock(stop_tick),
    )


def _voltage(probe: Probe, channels: list[str]) -> tuple[NDArray, NDArray] | None:
    """Ticks and `voltage[sample, channel]`, if every channel has it."""
    pieces = list(probe.voltage)
    if not pieces or not set(channels) <= set(pieces[0][1]):
        return None
    columns = [pieces[0][1].index(channel) for channel in channels]
    ticks = np.concatenate([start + np.arange(len(samples)) for start, _, samples in pieces])
    return ticks, np.vstack([samples[:, columns] for *_, samples in pieces], dtype=np.float32)


def _voltage_artefact(times_s: NDArray, voltage: NDArray) -> tuple[NDArray, Span | None]:
    before = times_s < -_EARLY_S
    excursions = np.abs(voltage - np.median(voltage[before], axis=0))
    thresholds = _ARTEFACT_FACTOR * np.percentile(excursions[before], 99, axis=0)
    excursions, times_s = excursions[~before], times_s[~before]
    beyond = excursions > thresholds
    beyond[:, beyond.sum(axis=0) < _LEAST_CROSSINGS] = False
    sizes = (excursions * beyond).sum(axis=0, where=beyond)
    if not sizes.any():
        return sizes, None
    # It begins where it is largest, and is over once it has left every channel.
    first_s, last_s = times_s[beyond[:, sizes.argmax()]][0], times_s[beyond.any(axis=1)][-1]
    return sizes, (float(first_s), float(last_s))


def _crossings(times_s: NDArray, indices: NDArray, n_channels: int, stimulus: Stimulus) -> NDArray:
    """The most spikes that each channel has within one train's length, if that marks the pulses."""
    counts = np.zeros(n_channels)
    for index in range(n_channels):
        own_s = np.sort(times_s[(indices == index) & (times_s > -_EARLY_S)])
        ends = own_s.searchsorted(own_s + stimulus.length_ms / 1000)
        counts[index] = (ends - np.arange(len(own_s))).max(initial=0)
    pulses = stimulus.pulses if isinstance(stimulus, wire.BiphasicTrain) else 1
    return np.where(counts >= max(_LEAST_CROSSINGS, pulses / 2), counts, 0)
