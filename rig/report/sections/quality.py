"""How much of the data could be used, and what went wrong."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from estimators import intervals
from protocols.screening import by_fault, left_out
from rig.analysis.results import Results, SessionFacts
from rig.report.content import Block, Column, Figure, Row, Section, Table
from rig.report.drawing import BLUE, GREY, INK, VERMILION, Panels, as_svg
from rig.report.findings import is_from_rest
from rig.report.sections.screening import screening_blocks
from rig.report.wording import (
    capital,
    counted,
    duration,
    listed,
    number,
    percent,
    sentence,
    significant,
)

#: The timeline is drawn in this many steps, however many gaps and trials there are.
_STEPS = 600


def data_quality(results: Results) -> Section:
    checks = [*_time(results), *_channels(results), *_trials(results)]
    checks += _stream(results.session) if results.session else []
    checks += [("Notice", sentence(notice)) for notice in results.notices]
    blocks: list[Block] = [
        Table(
            "quality",
            "Checks",
            [{"check": check, "finding": finding} for check, finding in checks],
            [Column("check", "Check"), Column("finding", "Finding")],
            "Missing time is masked, and is never taken for silence.",
            most_rows=30,
        )
    ]
    blocks += screening_blocks(results)
    if len(results.observed):
        caption = "The top bar dips where time was lost, paused or blanked around a stimulus."
        blocks.append(Figure("timeline", "Timeline", caption, _draw(results)))
    if results.session:
        blocks += _log(results, results.session)
    blocks.append(Table("channels", "Every channel's place, rate and fault", _rows(results)))
    return Section("Data quality", blocks)


def _time(results: Results) -> Iterator[tuple[str, str]]:
    observed, rate = results.observed, results.recording.spikes.ticks_per_second
    if not len(observed):
        yield "Time observed", "None"
        return
    seen_s, span_s = intervals.total_ticks(observed) / rate, np.ptp(observed) / rate
    gaps = counted(len(observed) - 1, "gap") if len(observed) > 1 else "no gap"
    words = f"{duration(seen_s)} of {duration(span_s)} ({percent(seen_s / span_s)}), with {gaps}"
    yield "Time observed", words
    if results.screening.masked:
        yield "Screened out", f"{duration(results.masked_s)} ({percent(results.masked_s / seen_s)})"
    elif not results.settings.screening.enabled:
        yield "Screening", "Off: only dead, nearly silent and runaway channels are left out"
    else:
        yield "Screened out", "No time"
    if results.settings.screening.enabled and not results.screening.has_fine_timing:
        yield "Not checked", "Coincidences and the mains, which need spike times or 1 ms bins"
    if results.predictions and is_from_rest(results):
        yield "Rest used", duration(results.predictions.observed_s)


def _channels(results: Results) -> Iterator[tuple[str, str]]:
    predictions, channels = results.predictions, results.channels
    yield "Usable channels", f"{results.usable.sum():,} of {len(channels):,}"
    if predictions and len(rates_hz := predictions.rate_hz[results.usable]):
        low, median, high = map(significant, np.percentile(rates_hz, [0, 50, 100]))
        label = "Resting rates" if is_from_rest(results) else "Rates"
        yield label, f"Median {median} spikes/s, from {low} to {high}"
    for fault, names in by_fault(results.excluded, channels).items():
        yield capital(left_out(fault)), listed(names, most=16)


def _trials(results: Results) -> Iterator[tuple[str, str]]:
    if not (results.session and results.session.trials):
        return
    statuses = Counter(trial.outcome().status for trial in results.session.trials)
    yield "Trials", listed([f"{count:,} {status}" for status, count in statuses.most_common()])


def _stream(session: SessionFacts) -> Iterator[tuple[str, str]]:
    if stream := session.stream:
        counts = {"received": "frames", "lost": "lost_frames", "late": "late_frames"}
        yield "Frames", listed([f"{stream[key]:,} {word}" for word, key in counts.items()])
        if dropped := stream["dropped_messages"]:
            yield "Dropped messages", listed([f"{n:,} {why}" for why, n in dropped.items()])


def _log(results: Results, session: SessionFacts) -> list[Table]:
    rate = results.recording.spikes.ticks_per_second
    rows: list[Row] = [
        {"time_s": each.tick / rate, "clock": each.time, "level": each.level, "text": each.text}
        for each in session.log
    ]
    troubles = [row for level in ("alarm", "warning") for row in rows if row["level"] == level]
    columns = [Column("time_s", "Time (s)", number), Column("level", "Level"), Column("text", "")]
    return [
        Table("warnings", "Alarms and warnings", troubles, columns),
        Table("log", "The whole event log", rows),
    ]


def _rows(results: Results) -> list[Row]:
    predictions, positions_um = results.predictions, results.recording.positions_um
    excluded = results.excluded
    return [
        {
            "channel": channel,
            "x_um": None if positions_um is None else positions_um[index, 0],
            "y_um": None if positions_um is None else positions_um[index, 1],
            "rate_hz": predictions.rate_hz[index] if predictions else None,
            "fault": excluded.get(index),
        }
        for index, channel in enumerate(results.channels)
    ]


@as_svg
def _draw(results: Results) -> Panels:
    observed, recording = results.observed, results.recording
    edges = np.linspace(observed[0, 0], observed[-1, 1], _STEPS + 1)
    seen = intervals.ticks_between(observed, edges) / np.diff(edges)
    lanes: dict[str, tuple[np.ndarray, str]] = {"Observed": (seen.round(2), GREY)}
    if results.predictions and is_from_rest(results):
        start, stop = results.predictions.rest_span
        lanes["Rest taken from"] = ((edges[1:] > start) & (edges[:-1] < stop), BLUE)
    for label, sham, color in (("Trains", False, VERMILION), ("Shams", True, INK)):
        if onsets := [each.onset_tick for each in recording.stimulations if each.sham == sham]:
            lanes[label] = (np.histogram(onsets, edges)[0] > 0, color)

    panels = Panels(size_in=(9, 0.26 * len(lanes)), margins_in=(1.25, 0.05, 0.25, 0.55))
    edges_s = edges / recording.spikes.ticks_per_second
    axes = panels.panel(xlabel="Time (s)", xlim=edges_s[[0, -1]], ylim=(0.6 - len(lanes), 0.4))
    for lane, (height, color) in enumerate(lanes.values()):
        axes.stairs(0.7 * height - lane - 0.35, edges_s, baseline=-lane - 0.35, fill=True, fc=color)
    axes.set_yticks(-np.arange(len(lanes)), list(lanes))
    return panels
