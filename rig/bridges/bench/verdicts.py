"""What the bench's trains say of the rig, and the rig-file values that follow."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from statistics import median

from rig import wire
from rig.bridges.bench.series import Series
from rig.bridges.bench.shot import Line, Shot
from rig.bridges.doctor import Finding
from rig.config.rig_file import RigSettings
from rig.recordings.names import listing

#: A line that changes with this share of the trains is the sync line.
_MOSTLY = 0.75
#: One channel's artefact must be this much above another's to tell them apart.
_CLEARLY = 1.2
_ODD_SIZE = 4.0
_SYNC_LEAD_MS = 2.0
#: A stop that came this long before a train's end had time to work.
_STOP_S = 0.05


@dataclass
class Verdicts:
    findings: list[Finding] = field(default_factory=list)
    #: Section, key and value.
    values: dict[str, dict[str, int | bool]] = field(
        default_factory=lambda: {"acquisition": {}, "stimulator": {}}
    )


def judge(series: Series, rig: RigSettings) -> Verdicts:
    return _Judge(series, rig).verdicts


def oscilloscope_checks(series: Series) -> list[str]:
    """What no acquisition system can measure."""
    train = series.stimulus
    if isinstance(train, wire.LightPulse):
        return [
            f"On a photodiode, one square pulse of {train.duration_ms:g} ms with the sync pulse.",
            f"On a power meter at each fibre's tip, {train.power_mw:g} mW at its top.",
            "No light between pulses, after the stop, or when the bridge has ended.",
        ]
    (first_ua, first_us), (second_ua, second_us) = train.phases
    sign = -1 if train.cathodic_first else 1
    pause = f"nothing for {train.interphase_us:.0f} µs, " if train.interphase_us else ""
    return [
        f"Across 10 kΩ, {sign * first_ua * 10:+g} mV for {first_us:.0f} µs, {pause}then "
        f"{-sign * second_ua * 10:+g} mV for {second_us:.0f} µs, with the probe on the "
        "electrode's side.",
        "Flat tops and equal areas. A sagging or clipped top is the compliance limit.",
        f"{train.pulses} pulses, {1000 / train.frequency_hz:.4g} ms apart, from the sync edge on.",
        "0 V between trains, after the stop, and when the bridge has ended.",
    ]


class _Judge:
    def __init__(self, series: Series, rig: RigSettings) -> None:
        assert rig.acquisition and rig.stimulator
        self._series, self._acquisition, self._stimulator = series, rig.acquisition, rig.stimulator
        self._shots = [each for each in series.shots if each.ack.status != "rejected"]
        #: An RHS that also records: each pin does both, and its waveform stands in for a sync line.
        self._shares_pins = rig.acquisition.system == rig.stimulator.system
        self._line: Line | None = None
        self._is_inverted = False
        self.verdicts = Verdicts()
        self._values, findings = self.verdicts.values, self.verdicts.findings
        sync = self._sync() if self._shots else None
        findings.append(self._deliveries(sync is not None and sync.verdict == "fault"))
        if sync:
            findings += [sync, self._latency()]
            if series.stimulus.kind == "biphasic":
                findings += [*self._sites(), self._artefact()]
            findings.append(self._stop())
        if series.loads_s:
            self._values["stimulator"]["load_s"] = math.ceil(median(series.loads_s))

    def _suggest(self, key: str, measured_ms: float) -> None:
        """Never under the default: a few trains into a resistor do not show the worst of a day."""
        default_ms = type(self._stimulator).model_fields[key].default
        self._values["stimulator"][key] = math.ceil(max(measured_ms, default_ms))

    def _deliveries(self, sync_is_faulty: bool) -> Finding:
        shots = self._series.shots
        doubted = [
            each
            for each in shots
            if each.ack.status != "delivered" and not each.ack.hit_compliance
            if not (sync_is_faulty and "sync line" in each.ack.reason)
        ]
        text = f"{len(shots)} of {self._series.stimulus}"
        if not doubted:
            return Finding("trains", "ok", f"{text} were fired")
        text = f"of {text}, {len(doubted)} failed; the first, at {doubted[0].site}"
        return Finding("trains", "fault", f"{text}: {doubted[0].ack.reason}")

    def _sync(self) -> Finding:
        settings, shots = self._acquisition, self._shots
        counts = Counter(line for each in shots for line in each.line_spans)
        lines = [line for line, count in counts.most_common() if count >= _MOSTLY * len(shots)]
        if not lines and settings.sync_line is not None:
            seen = max(
                (n for (_, number), n in counts.items() if number == settings.sync_line), default=0
            )
            text = f"line {settings.sync_line} followed {seen} of {len(shots)} trains"
            advice = "Check the cable, that the input is enabled, and that nothing else drives it."
            return Finding("sync line", "fault", text, advice)
        if not lines and self._shares_pins:
            return Finding(
                "sync line", "ok", "none is needed: the stimulation waveform is recorded"
            )
        if not lines:
            advice = "Wire the stimulator's sync output to a digital input."
            return Finding("sync line", "warning", "there is none, so onsets are estimates", advice)
        self._line = node, number = next(
            (each for each in lines if each[1] == settings.sync_line), lines[0]
        )
        self._is_inverted = (
            2 * sum(self._line in each.falling_lines for each in shots) > counts[self._line]
        )
        self._values["acquisition"] = {"sync_line": number, "sync_inverted": self._is_inverted}
        if node is not None:
            self._values["acquisition"]["sync_node"] = node
        text = f"line {number} goes {'low' if self._is_inverted else 'high'} with each train"
        advice = "Use the values below."
        if settings.sync_line is None:
            return Finding("sync line", "warning", f"{text}, but the rig file has none", advice)
        if number != settings.sync_line:
            return Finding("sync line", "fault", f"{text}, not line {settings.sync_line}", advice)
        if self._is_inverted != settings.sync_inverted:
            kind = "inverted" if self._is_inverted else "not inverted, as the rig file says it is"
            return Finding("sync line", "fault", f"{text}: it is {kind}", advice)
        leads_ms = [
            1000 * (each.artefact_span[0] - edge_s)
            for each in shots
            if each.artefact_span and (edge_s := self._edge_s(each)) is not None
        ]
        if leads_ms and abs(lead_ms := median(leads_ms)) > _SYNC_LEAD_MS:
            text = f"{text}, but the artefact begins {lead_ms:+.1f} ms from its edge"
            return Finding("sync line", "fault", text, "Find what delays one of the two.")
        return Finding("sync line", "ok", text)

    def _edge_s(self, shot: Shot) -> float | None:
        if (
            self._line in shot.line_spans
            and (self._line in shot.falling_lines) == self._is_inverted
        ):
            return shot.line_spans[self._line][0]
        return None

    def _onset_s(self, shot: Shot) -> float | None:
        if self._shares_pins and shot.ack.status == "delivered":
            return shot.onset_s
        edge_s = self._edge_s(shot)
        return shot.artefact_span[0] if edge_s is None and shot.artefact_span else edge_s

    def _latency(self) -> Finding:
        onsets_s = [self._onset_s(each) for each in self._shots]
        if not (delays_ms := [1000 * each for each in onsets_s if each is not None]):
            advice = "It needs a sync line, or the voltage of every channel."
            return Finding("latency", "warning", "it could not be measured", advice)
        typical_ms, worst_ms = median(delays_ms), max(delays_ms)
        self._suggest("latency_ms", 1.25 * worst_ms + 1)
        text = (
            f"{typical_ms:.1f} ms from trigger to onset, with a jitter of "
            f"{worst_ms - min(delays_ms):.1f} ms from the earliest to the latest"
        )
        # The recording's fixed delay is in the figure too, and is typically half of its bound.
        stated_ms, unseen_ms = self._stimulator.latency_ms, self._acquisition.latency_ms
        late = f"{text}, where the rig file allows the stimulator {stated_ms:g} ms"
        advice = "Trains would be cut short. Find the delay, or use the value below."
        if typical_ms > stated_ms + unseen_ms / 2:
            return Finding("latency", "fault", late, advice)
        if worst_ms > stated_ms + unseen_ms / 2:
            return Finding("latency", "warning", late, advice.replace("Trains", "Some trains"))
        return Finding("latency", "ok", text)

    def _sites(self) -> Iterator[Finding]:
        shots = {each.site: each for each in self._shots}
        limited = {each.site for each in self._shots if each.ack.hit_compliance}
        seen = {
            site: each.sizes for site, each in shots.items() if each.sizes and site not in limited
        }
        can_see = bool(seen) or any(each.has_voltage for each in shots.values())
        proved = {
            site
            for site, each in shots.items()
            if self._shares_pins and each.ack.status == "delivered"
        }
        if dead := [s for s in shots if s in limited or (can_see and s not in {*seen, *proved})]:
            how = "hit the compliance limit" if limited.issuperset(dead) else "left no artefact"
            advice = "The circuit is open: check the pin, the load and the return lead, or bar it."
            yield Finding("electrodes", "fault", f"trains at {listing(dead)} {how}", advice)
        if not seen:
            if not dead:
                advice = "Send the voltage of every channel, or lower the spike thresholds."
                yield Finding(
                    "sites", "warning", "no artefact shows where the current went", advice
                )
            return
        peaks = {site: max(sizes, key=sizes.__getitem__) for site, sizes in seen.items()}
        largest = {site: seen[site][peak] for site, peak in peaks.items()}
        named = [site for site in seen if site in seen[site]]
        astray = [site for site in named if largest[site] > _CLEARLY * seen[site][site]]
        clear = [
            site
            for site in named
            if all(
                seen[site][site] > _CLEARLY * size
                for other, size in seen[site].items()
                if other != site
            )
        ]
        if astray:
            pairs = listing(f"{site} on {peaks[site]}" for site in astray)
            text = f"{len(astray)} of {len(shots)} show on another channel: {pairs}"
            advice = "Check the order of the banks and connectors, and stimulator.wiring."
            if self._shares_pins:
                advice = "An RHS cannot miswire them, but holds the stimulated amplifier at rest."
            yield Finding("sites", "warning" if self._shares_pins else "fault", text, advice)
        if unclear := [site for site in seen if site not in {*astray, *clear}]:
            advice = "Record every channel's voltage, and try a weaker train that saturates none."
            yield Finding(
                "sites", "warning", f"no channel stands out for {listing(unclear)}", advice
            )
        usual = median(largest.values())
        if odd := [site for site in seen if not 1 / _ODD_SIZE < largest[site] / usual < _ODD_SIZE]:
            text = f"the artefact at {listing(odd)} is far from the usual size"
            yield Finding("electrodes", "warning", text, "Check for a poor contact or a short.")
        if clear:
            yield Finding(
                "sites", "ok", f"{len(clear)} of {len(shots)} show most on their own channel"
            )

    def _artefact(self) -> Finding:
        spans = [(each.artefact_span, each.pulses_s) for each in self._shots]
        tails_ms = [1000 * (span[1] - span[0] - pulses_s) for span, pulses_s in spans if span]
        if not tails_ms:
            advice = "It needs the voltage of every channel."
            return Finding("artefact", "warning", "its length could not be measured", advice)
        # Not the longest, which one knock on the table would set.
        tail_ms = max(sorted(tails_ms)[math.ceil(_MOSTLY * len(tails_ms)) - 1], 0.0)
        self._suggest("recovery_ms", tail_ms + 1)
        text = f"it outlasts the last pulse by {tail_ms:.1f} ms"
        if tail_ms <= (blanked_ms := self._stimulator.recovery_ms):
            return Finding("artefact", "ok", f"{text}, and may last longer in tissue")
        advice = "It would be scored as an effect: use the value below."
        return Finding("artefact", "fault", f"{text}, but {blanked_ms:g} ms are blanked", advice)

    def _stop(self) -> Finding:
        if (stopped := self._series.stopped) is None:
            return Finding("stop", "ok", "this stimulator has no abort, and finishes each train")
        # A sync pulse of a fixed length says nothing of when the train ended.
        follows = any(each.output_span and not each.was_cut for each in self._shots)
        timed = [
            (each, *each.output_span, each.stop_s)
            for each in stopped
            if follows and each.output_span and each.stop_s is not None
        ]
        for shot, _, end_s, stop_s in timed:
            if shot.was_cut:
                by = "artefact" if shot.artefact_span else "sync pulse"
                text = f"the {by} of a {shot.stimulus.length_ms:.0f} ms train ended"
                return Finding(
                    "stop", "ok", f"{text} {1000 * (end_s - stop_s):.0f} ms after the stop"
                )
        if any(start_s + shot.pulses_s - stop_s > _STOP_S for shot, start_s, _, stop_s in timed):
            advice = "Nothing can end a train early: keep the limit on its length short."
            return Finding("stop", "fault", "a train ran to its end after the stop", advice)
        advice = "It needs a sync line or voltage, and limits that allow a train of 100 ms."
        return Finding("stop", "warning", "it could not be tested", advice)
