"""The LFP's bursts, and what stimulation did to their rate."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from estimators import effects, intervals
from estimators.bursts import BurstModel, Bursts
from estimators.bursts.bands import unbroken
from estimators.predictors.rest import NotEnoughData
from estimators.significance import ALPHA
from estimators.spikes import Spikes
from protocols.bursts.settings import BandName, BurstSettings
from protocols.jobs import count_trials
from protocols.settings import ProtocolSettings
from rig.analysis.results import Condition, Results
from rig.analysis.study import Analysis, Evidence, FieldEvents, Study
from rig.errors import RigError
from rig.recordings import Recording

MAX_VALUES = 300_000_000
_VALUES_A_READ = 10_000_000
#: A band's model is learned from the first minute of a few channels, spread over the probe.
_LEARNING_CHANNELS, _LEARNING_S = 8, 60.0


@dataclass(frozen=True)
class BurstEffect:
    """One site's effect on one band. Rates are means over the channels; arrays are by channel."""

    site: str | None
    trials: int
    judged_against_shams: bool
    before_hz: float
    after_hz: float
    after_shams_hz: float
    mean_ks: float
    null_ks: float
    p_value: float
    rate_change_hz: np.ndarray
    channel_p_value: np.ndarray


@dataclass(frozen=True)
class BandBursts:
    name: BandName
    model: BurstModel
    #: One for each channel. Times are on the recording's clock.
    bursts: list[Bursts]
    #: The bursts' centres, and the time in which a centre could have been seen.
    events: Spikes
    effects: tuple[BurstEffect, ...] = ()


@dataclass(frozen=True)
class BurstStudy(Study):
    channels: list[str]
    bands: list[BandBursts]
    settings: BurstSettings

    def channel_rows(self) -> list[dict[str, Any]]:
        return [
            {
                "band": band.name,
                "channel": channel,
                "bursts": count,
                "rate_hz": count / band.events.observed_s,
                "length_ms": np.median(bursts.length_ms) if len(bursts) else math.nan,
                "power_uv2": np.median(bursts.power_uv2) if len(bursts) else math.nan,
            }
            for band in self.bands
            for channel, bursts, count in zip(
                self.channels, band.bursts, band.events.totals().tolist(), strict=True
            )
        ]

    def effect_rows(self) -> list[dict[str, Any]]:
        return [{"band": band.name, **asdict(each)} for band in self.bands for each in band.effects]

    def summary(self) -> dict[str, Any]:
        return {"bursts": {"channels": self.channel_rows(), "effects": self.effect_rows()}}

    def arrays(self) -> dict[str, dict[str, np.ndarray]]:
        return {
            f"bursts-{band.name}": {
                "channels": np.array(self.channels),
                "channel_index": _channel_index(band.bursts),
                **asdict(Bursts.joined(band.bursts)),
                "observed_s": band.events.observed / band.events.ticks_per_second,
                "atoms": band.model.atoms,
                "threshold": np.array(band.model.threshold),
            }
            for band in self.bands
        }

    def field_events(self) -> list[FieldEvents]:
        """Each burst's rise."""
        return [
            FieldEvents(
                band.name,
                band.events.observed,
                {name: each.rise_s for name, each in zip(self.channels, band.bursts, strict=True)},
                self.settings.false_rate_hz,
            )
            for band in self.bands
        ]

    def lines(self) -> list[str]:
        lines = []
        for band in self.bands:
            rate_hz = band.events.totals() / band.events.observed_s
            lines.append(
                f"{band.name.capitalize()} bursts: {rate_hz.min():.2f} to {rate_hz.max():.2f} "
                f"a second, by channel. They are listed in bursts-{band.name}.npz."
            )
            lines += [_effect_line(each) for each in band.effects if each.p_value <= ALPHA]
        return lines


def examine_bursts(results: Results, evidence: Evidence) -> BurstStudy | None:
    asked = results.settings
    if not (asked.bursts or asked.di or asked.estimator.name == "di"):
        return None
    recording, settings = evidence.recording(), asked.bursts or BurstSettings()
    try:
        if not recording.lfp:
            if asked.bursts:
                raise NotEnoughData("the recording has no LFP")
            return None
        channels, starts_s, stretches = _read(recording, settings, asked, evidence.notices)
        bands: list[BandBursts] = []
        for name in dict.fromkeys(settings.bands):
            model = _learn(name, stretches, recording.lfp[0].rate_hz, settings, asked.seed)
            bursts = []
            for column in range(len(channels)):
                bursts.append(model.detect([each[:, column] for each in stretches], starts_s))
                done = len(bands) * len(channels) + column + 1
                evidence.progress(done, len(settings.bands) * len(channels))
            spans_s = np.column_stack([starts_s, starts_s])
            spans_s[:, 1] += [len(each) / model.rate_hz for each in stretches]
            bands.append(
                BandBursts(name, model, bursts, _events(bursts, spans_s, model, recording))
            )
    except ValueError as error:
        evidence.notices.append(f"no bursts were detected: {error}")
        return None
    return BurstStudy(channels, bands, settings)


def score_bursts(results: Results, evidence: Evidence) -> BurstStudy | None:
    """Once the trials are grouped and scored for spikes, do the same for bursts."""
    study = results.estimates.get("bursts")
    if not isinstance(study, BurstStudy):
        return None
    bands = [
        replace(band, effects=tuple(_effect(band, site, results, study) for site in results.sites))
        for band in study.bands
    ]
    return replace(study, bands=bands)


def _read(
    recording: Recording, settings: BurstSettings, asked: ProtocolSettings, notices: list[str]
) -> tuple[list[str], list[float], list[np.ndarray]]:
    """The live channels, and the start and `[sample, channel]` of each clean stretch of them."""
    known, clock_hz = recording.lfp[0].channels, recording.spikes.ticks_per_second
    channels = list(dict.fromkeys(settings.channels or known))
    if unknown := [channel for channel in channels if channel not in known]:
        raise RigError(
            f"bursts.channels names {unknown[0]!r}, but the LFP's are {known[0]!r} to {known[-1]!r}"
        )
    # Artefacts must not reach the filters. Shams are cut alike, to have the same edges.
    trials = [(each.onset_tick, each.offset_tick) for each in recording.stimulations]
    cut = asked.effects.windows.with_gaps(trials, clock_hz)
    clean_s = intervals.subtract(recording.spikes.observed, cut) / clock_hz
    values = np.diff(clean_s).sum() * recording.lfp[0].rate_hz * len(channels)
    if values > MAX_VALUES:
        raise NotEnoughData(
            f"the LFP has {values:,.0f} values, and the limit is {MAX_VALUES:,}: choose some "
            "channels with --set bursts.channels=[...], or a time with --start-s and --stop-s"
        )
    parts = list(_parts(recording, clean_s, [known.index(channel) for channel in channels]))
    if not parts:
        raise NotEnoughData("no LFP was recorded at the time of the spikes")
    varying = np.sum([(np.abs(np.diff(part, axis=0)) > 0).sum(axis=0) for _, part in parts], 0)
    is_live = varying > 0.25 * sum(len(part) for _, part in parts)
    if not is_live.any():
        raise NotEnoughData("the LFP is flat or missing on every channel")
    if dead := np.array(channels)[~is_live].tolist():
        notices.append(f"{len(dead)} LFP channels are flat or missing, such as {dead[0]}")
        parts = [(start_s, part[:, is_live]) for start_s, part in parts]
    starts_s, stretches = [], []
    for start_s, part in parts:
        for run in unbroken(np.isfinite(part).all(axis=1)):
            starts_s.append(start_s + run.start / recording.lfp[0].rate_hz)
            stretches.append(part[run])
    return np.array(channels)[is_live].tolist(), starts_s, stretches


def _parts(
    recording: Recording, spans_s: np.ndarray, columns: list[int]
) -> Iterator[tuple[float, np.ndarray]]:
    for signal in recording.lfp:
        step = max(_VALUES_A_READ // len(signal.channels), 1)
        samples = np.ceil((spans_s - signal.start_s) * signal.rate_hz - 1e-6)
        for first, stop in intervals.merge(samples.clip(0, signal.n_samples)).tolist():
            reads = [
                signal.read(at, min(at + step, stop))[:, columns] for at in range(first, stop, step)
            ]
            yield signal.start_s + first / signal.rate_hz, np.concatenate(reads)


def _learn(
    name: BandName, stretches: list[np.ndarray], rate_hz: float, settings: BurstSettings, seed: int
) -> BurstModel:
    room = round(_LEARNING_S * rate_hz) - np.cumsum([0, *map(len, stretches)])
    first = [each[:left] for each, left in zip(stretches, room, strict=False) if left > 0]
    n = stretches[0].shape[1] if stretches else 0
    columns = np.linspace(0, n - 1, min(n, _LEARNING_CHANNELS)).round().astype(int)
    return settings.learn(name, [[each[:, c] for each in first] for c in columns], rate_hz, seed)


def _margin_ms(model: BurstModel) -> float:
    """No centre lies nearer than half an atom to an edge, and cut bursts pile up just there."""
    return model.band.longest_ms / 2 + 2000 * model.band.step(model.rate_hz) / model.rate_hz


def _channel_index(bursts: list[Bursts]) -> np.ndarray:
    return np.repeat(np.arange(len(bursts), dtype=np.int32), [len(each) for each in bursts])


def _events(
    bursts: list[Bursts], spans_s: np.ndarray, model: BurstModel, recording: Recording
) -> Spikes:
    clock_hz = recording.spikes.ticks_per_second
    inner_s = spans_s + np.array([1, -1]) * _margin_ms(model) / 1000
    observed = intervals.merge(np.round(inner_s * clock_hz))
    if not len(observed):
        raise NotEnoughData("no unbroken stretch of the LFP is longer than a burst")
    ticks = np.round(Bursts.joined(bursts).time_s * clock_hz).astype(np.int64)
    order = np.argsort(ticks, kind="stable")
    order = order[intervals.contains(observed, ticks[order])]
    ones = np.ones(len(order), np.int32)
    return Spikes(
        ticks[order], _channel_index(bursts)[order], ones, observed, len(bursts), clock_hz
    )


def _effect(band: BandBursts, site: Condition, results: Results, study: BurstStudy) -> BurstEffect:
    asked, length_ms = results.settings.effects, study.settings.window_ms
    # Two samples more, since a stretch begins and ends on the LFP's own grid.
    margin_ms = _margin_ms(band.model) + 2000 / band.model.rate_hz
    windows = effects.Windows(
        length_ms, length_ms, asked.before_gap_ms + margin_ms, asked.after_gap_ms + margin_ms
    )
    trials = count_trials(band.events, site.spans, windows)
    alike = [
        (each.onset_tick, each.offset_tick)
        for each in results.recording.stimulations
        if each.sham and each.triggered == site.judged_against_shams
    ]
    shams = count_trials(band.events, alike, windows)
    chance = {"swaps": asked.swaps, "seed": results.settings.seed}
    if site.judged_against_shams:
        effect = effects.effect_against_shams(trials, shams, **chance)
    else:
        effect = effects.stimulation_effect(trials, **chance)
    overall = effects.overall_effect(
        trials,
        np.arange(len(study.channels)),
        shams=shams if site.judged_against_shams else None,
        **chance,
    )

    def rate_hz(counts: np.ndarray) -> float:
        return float(counts.mean() / trials.bin_s) if counts.size else math.nan

    return BurstEffect(
        site=site.site,
        trials=effect.trials,
        judged_against_shams=site.judged_against_shams,
        before_hz=rate_hz(trials.before[trials.usable]),
        after_hz=rate_hz(trials.after[trials.usable]),
        after_shams_hz=rate_hz(shams.after[shams.usable]),
        mean_ks=overall.mean_ks,
        null_ks=overall.null_ks,
        p_value=overall.p_value,
        rate_change_hz=effect.rate_change_hz,
        channel_p_value=effect.p_value,
    )


def _effect_line(effect: BurstEffect) -> str:
    basis = f"{effect.before_hz:.2f} before"
    if effect.judged_against_shams:
        basis = f"{effect.after_shams_hz:.2f} after shams"
    return (
        f"  After site {effect.site or 'unknown'}: {effect.after_hz:.2f} a second, against {basis} "
        f"(p = {effect.p_value:.3f}, uncorrected)."
    )


ANALYSIS = Analysis(estimate=examine_bursts, describe=score_bursts)
