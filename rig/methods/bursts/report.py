"""The LFP's bursts: rasters, their marks, and their rate around stimulation."""

import numpy as np
from matplotlib.axes import Axes

from rig.analysis.results import Results
from rig.methods.bursts.analysis import BandBursts, BurstStudy
from rig.report.content import Block, Column, Figure, Section, Table
from rig.report.drawing import BAND_COLORS, GREY, PALE, Panels, as_svg
from rig.report.parts import ReportPart
from rig.report.wording import capital, fine, number, p_value, short, significant, whole

_RASTER_S = 20.0
_MOST_TICKS, _MOST_SITES = 12, 3


def bursts(results: Results) -> Section | None:
    study = results.studies.get("bursts")
    if not isinstance(study, BurstStudy):
        return None
    caption = f"The first {_RASTER_S:g} s. Each bar runs from a burst's start to its stop."
    blocks: list[Block] = [
        _method(results, study),
        Figure("bursts", "Bursts on each channel", caption, _draw_channels(study)),
    ]
    if rows := study.effect_rows():
        caption = (
            "One row for each trial, and a mark at the centre of each burst on the channel whose "
            "rate changed most. No burst can be seen in the shaded time around the stimulus."
        )
        svg = _draw_trials(study, results)
        blocks.append(Figure("burst-trials", "Bursts around the trials", caption, svg))
        columns = [
            Column("site", "Site"),
            Column("band", "Band"),
            Column("trials", "Trials", whole),
            Column("before_hz", "Before (/s)", number),
            Column("after_hz", "After (/s)", number),
            Column("after_shams_hz", "After shams (/s)", number),
            Column("mean_ks", "Mean KS", fine),
            Column("null_ks", "Chance", fine),
            Column("p_value", "p", p_value),
        ]
        is_triggered = any(row["judged_against_shams"] for row in rows)
        caption = (
            f"Bursts in {study.settings.window_ms:g} ms, averaged over the channels. KS and p set "
            f"after against {'after shams' if is_triggered else 'before'}. No p is corrected."
        )
        rows = [{column.key: row[column.key] for column in columns} for row in rows]
        blocks.append(Table("burst-effects", "Burst rate and stimulation", rows, columns, caption))
    columns = [
        Column("band", "Band"),
        Column("channel", "Channel"),
        Column("bursts", "Bursts", whole),
        Column("rate_hz", "Rate (/s)", number),
        Column("length_ms", "Median length (ms)", whole),
        Column("power_uv2", "Median power (µV²)", significant),
    ]
    rows = sorted(study.channel_rows(), key=lambda row: -row["rate_hz"])
    blocks.append(Table("bursts", "The channels with most bursts", rows, columns, most_rows=8))
    return Section("Bursts", blocks)


def _method(results: Results, study: BurstStudy) -> str:
    bands = " and ".join(
        f"{each.name} ({each.model.band.low_hz:g}–{each.model.band.high_hz:g} Hz)"
        for each in study.bands
    )
    words = f"Bursts of {bands} were matched to learned waveforms, after Akella et al. "
    if study.settings.threshold == "noise":
        words += (
            f"Steady noise passes the threshold {study.settings.false_rate_hz:g} times a second."
        )
    else:
        words += "The correntropy threshold finds bursts even in pure noise."
    if results.session and (trigger := results.session.header.protocol.get("burst_trigger")):
        state = "a" if trigger["state"] == "burst" else "the absence of a"
        words += (
            f" Each trial, sham or not, waited for {state} {trigger['band']} burst on channel "
            f"{trigger['channel']}."
        )
    return words


@as_svg
def _draw_channels(study: BurstStudy) -> Panels:
    count = len(study.channels)
    height_in = float(np.clip(0.2 * count, 0.8, 3.5))
    panels = Panels(
        rows=len(study.bands),
        size_in=(8.7, height_in),
        margins_in=(1.0, 0.35, 0.2, 0.55),
        gaps_in=(0, 0.65),
    )
    first_s = min(each.events.start_tick / each.events.ticks_per_second for each in study.bands)
    ticks = np.arange(0, count, -(-count // _MOST_TICKS))
    for place, band in enumerate(study.bands):
        axes = panels.panel(place, title=capital(band.name), ylabel="Channel")
        axes.set(xlim=(first_s, first_s + _RASTER_S), ylim=(count - 0.5, -0.5))
        for row, found in enumerate(band.bursts):
            shown = found.start_s < first_s + _RASTER_S
            bars = np.column_stack([found.start_s, found.stop_s - found.start_s])[shown]
            color = BAND_COLORS[band.name]
            axes.broken_barh(
                bars.tolist(), (row - 0.35, 0.7), color=color, lw=0, rasterized=count > 32
            )
        axes.set_yticks(ticks, [short(study.channels[index], 8) for index in ticks])
    axes.set_xlabel("Time (s)")
    return panels


@as_svg
def _draw_trials(study: BurstStudy, results: Results) -> Panels:
    sites = results.sites[:_MOST_SITES]
    shown = [*sites, *filter(None, [results.shams])]
    panels = Panels(
        len(shown),
        len(study.bands),
        size_in=(2.8, 1.5),
        margins_in=(0.9, 0.35, 0.2, 0.55),
        gaps_in=(0.45, 0.7),
    )
    for row, band in enumerate(study.bands):
        changes = np.nan_to_num([np.abs(each.rate_change_hz) for each in band.effects])
        channel = int(changes[: len(sites)].max(axis=0).argmax())
        for column, condition in enumerate(shown):
            is_sham = condition is results.shams
            name = "Shams" if is_sham else f"Site {short(condition.site or 'unknown', 10)}"
            axes = panels.panel(row * len(shown) + column, title=name)
            color = GREY if is_sham else BAND_COLORS[band.name]
            _raster(axes, band, channel, condition.spans, study.settings.window_ms, color)
            if column == 0:
                axes.set_ylabel(
                    f"{capital(band.name)} on {short(study.channels[channel], 8)}\nTrial"
                )
            if row == len(study.bands) - 1:
                axes.set_xlabel("Time from onset (s)")
    return panels


def _raster(
    axes: Axes,
    band: BandBursts,
    channel: int,
    spans: list[tuple[int, int]],
    window_ms: float,
    color: str,
) -> None:
    events = band.events
    onsets_s, offsets_s = np.array(spans).T / events.ticks_per_second
    centres_s = events.ticks[events.channel_index == channel] / events.ticks_per_second
    blind_s = np.array([0, np.median(offsets_s - onsets_s)])
    blind_s += np.array([-1, 1]) * band.model.band.longest_ms / 2000
    reach_s = blind_s + np.array([-2, 2]) * window_ms / 1000
    bounds = np.searchsorted(centres_s, onsets_s[:, None] + reach_s)
    near = [centres_s[a:b] - onset_s for (a, b), onset_s in zip(bounds, onsets_s, strict=True)]
    trial = np.repeat(np.arange(1, len(near) + 1), [len(each) for each in near])
    axes.axvspan(*blind_s, color=PALE, linewidth=0)
    axes.plot(
        np.concatenate(near), trial, "|", color=color, ms=3.5, mew=1.6, rasterized=len(trial) > 300
    )
    axes.set(xlim=tuple(reach_s), ylim=(len(near) + 1, 0))


REPORT = ReportPart(bursts)
