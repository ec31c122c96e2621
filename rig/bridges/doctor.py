"""What a few seconds of a device's stream say about the set-up, and what to do about it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from estimators.screening import screen
from protocols.screening import screening_notices
from rig.bridges.listening import Heard
from rig.config.hardware import onset_is_recorded
from rig.config.rig_file import RigSettings
from rig.errors import RigError
from rig.recordings import read_layout
from rig.recordings.names import listing

#: The daemon takes a clock that loses more than this for stale data.
_MOST_CLOCK_ERROR = 1e-3
_NOISY_HZ = 300.0
_LATENCY_ADVICE = {
    "open-ephys": "Shorten the GUI's audio buffer.",
    "intan": "While RHX is stopped, set its data blocks per write to 1.",
}
_SCREENING_ADVICE = {
    "mains": "Look for a ground loop, and for an unshielded power supply nearby.",
    "twins": "On a dense array that is usual. Otherwise, look for a bridge in the connector.",
}


@dataclass(frozen=True)
class Finding:
    topic: str
    verdict: Literal["ok", "warning", "fault"]
    text: str
    advice: str = ""


def diagnose(heard: Heard, rig: RigSettings) -> list[Finding]:
    device = heard.device
    if len(heard.arrivals) < 4:
        text = f"{device.name} sent {len(heard.arrivals)} frames in {heard.seconds:g} s"
        return [Finding("connection", "fault", text, "Start its acquisition.")]
    rate = f"at {device.ticks_per_second:,.10g} Hz"
    if device.bin_ticks > 1:
        bin_ms = 1000 * device.bin_ticks / device.ticks_per_second
        rate = f"of spike counts in bins of {bin_ms:g} ms"
    return [
        Finding("connection", "ok", f"{device.name}, {len(device.channels)} channels {rate}"),
        _channel_map(heard, rig),
        *_stimulator(heard, rig),
        *_activity(heard, rig),
        *_screening(heard),
        _clock(heard),
        _loss(heard),
        _latency(heard, rig),
    ]


def _channel_map(heard: Heard, rig: RigSettings) -> Finding:
    device = heard.device
    if rig.layout:
        try:
            read_layout(Path(rig.layout), tuple(device.channels))
        except (RigError, OSError) as error:
            advice = "Check whether the file counts from 0 or from 1, or set acquisition.channels."
            return Finding(
                "channel map", "fault", str(error).partition(". Use the same")[0], advice
            )
    elif device.positions_um is None:
        advice = "Set layout in the rig file, or no score can be compared with distance."
        return Finding("channel map", "warning", "the channels have no positions", advice)
    return Finding("channel map", "ok", "every channel has a position")


def _stimulator(heard: Heard, rig: RigSettings) -> Iterator[Finding]:
    channels, stimulator = heard.device.channels, heard.device.stimulator
    known = {*channels, *(stimulator.sites if stimulator else ())}
    if unknown := [site for site in rig.limits.barred if site not in known]:
        text = f"limits.barred names {listing(unknown)}, which the device does not have"
        yield Finding("limits", "fault", text, f"Its channels are {listing(channels)}.")
    if heard.markers:
        text = f"stimulation that nobody commanded was marked {heard.markers} times"
        advice = "Find what else drives the sync line or triggers the stimulator."
        yield Finding("sync line", "fault", text, advice)
    if stimulator is None:
        return
    text = f"{' and '.join(stimulator.kinds)} at {len(stimulator.sites)} sites; nothing was fired"
    yield Finding("stimulator", "ok", text)
    if unrecorded := [site for site in stimulator.sites if site not in channels]:
        text = f"no channel is called {listing(unrecorded)}, so no ranking can choose it"
        yield Finding("stimulator", "warning", text, "Name each site after its nearest channel.")
    sizes = {
        "biphasic": ("current.electrode_area_um2", rig.limits.current.electrode_area_um2),
        "light": ("light.fiber_core_um", rig.limits.light.fiber_core_um),
    }
    if all(sizes[kind][1] is None for kind in stimulator.kinds):
        advice = f"Set limits.{sizes[stimulator.kinds[0]][0]}, and review the other limits."
        yield Finding("limits", "fault", "every stimulus would be refused", advice)
    if (
        rig.acquisition
        and rig.stimulator
        and not onset_is_recorded(rig.acquisition, rig.stimulator)
    ):
        text = "there is none, so onsets are estimated and nothing proves a delivery"
        advice = "Wire the stimulator's sync output to a digital input: acquisition.sync_line."
        yield Finding("sync line", "warning", text, advice)


def _activity(heard: Heard, rig: RigSettings) -> Iterator[Finding]:
    channels = np.array(heard.device.channels)
    observed_s = heard.observed_ticks / heard.device.ticks_per_second
    rates_hz = heard.spikes / observed_s
    text = f"median {np.median(rates_hz):.1f} Hz, from {rates_hz.min():.1f} to {rates_hz.max():.1f}"
    advice = "Check grounding and thresholds: this is noise, or a seizure."
    if rates_hz.mean() > rig.watchdog.runaway_rate_hz:
        yield Finding("rates", "fault", f"{text}: the rig would not arm", advice)
    elif len(noisy := channels[rates_hz > _NOISY_HZ]):
        yield Finding("rates", "warning", f"{text}; too fast: {listing(noisy)}", advice)
    else:
        yield Finding("rates", "ok", text)
    silent = channels[heard.spikes == 0]
    if len(silent) == len(channels):
        advice = "Turn on spike detection, and check its thresholds and the electrodes' names."
        yield Finding("silent channels", "fault", f"no spike came in {observed_s:.1f} s", advice)
    elif len(silent):
        text = f"no spike in {observed_s:.1f} s on {listing(silent)}"
        advice = "Check their thresholds and connector. Silent channels are not ranked."
        yield Finding("silent channels", "warning", text, advice)
    else:
        yield Finding("silent channels", "ok", "none")


def _screening(heard: Heard) -> Iterator[Finding]:
    """The checks that the rest will meet, as far as these few seconds allow."""
    if not heard.events:
        return
    device = heard.device
    notices = screening_notices(screen(heard.recording()), device.channels, device.ticks_per_second)
    for kind, text in notices.items():
        advice = _SCREENING_ADVICE.get(kind, "Check the cables, the connectors and the grounding.")
        yield Finding("screening", "warning", text, advice)
    if not notices:
        yield Finding("screening", "ok", "no artefact, drop-out, short or mains pick-up was seen")


def _lags_s(heard: Heard) -> tuple[np.ndarray, np.ndarray]:
    """When each frame came, and how long after its end, give or take a constant."""
    _, stop_ticks, arrived_s = np.array(heard.arrivals).T
    return arrived_s, arrived_s - stop_ticks / heard.device.ticks_per_second


def _clock(heard: Heard) -> Finding:
    if heard.jumps:
        advice = "Leave acquisition running; a file that plays in a loop restarts it too."
        return Finding("clock", "fault", f"it restarted or went back {heard.jumps} times", advice)
    # The promptest frame of each quarter: delay only ever adds.
    arrived_s, lags_s = _lags_s(heard)
    best = [part[lags_s[part].argmin()] for part in np.array_split(np.arange(len(lags_s)), 4)]
    times_s, lags_s = arrived_s[best] - arrived_s[0], lags_s[best] - lags_s[0]
    slope, intercept = np.polyfit(times_s, lags_s, 1)
    scatter_s = np.abs(lags_s - slope * times_s - intercept).max()
    doubt = (4 * scatter_s + 0.002) / np.ptp(times_s)
    text = f"{-slope * 1e6:+.0f} ± {doubt * 1e6:.0f} ppm against this computer's"
    if abs(slope) - doubt > _MOST_CLOCK_ERROR:
        advice = "The stated sample rate is wrong, or this computer cannot keep up."
        return Finding("clock", "fault", text, advice)
    return Finding("clock", "ok", text)


def _loss(heard: Heard) -> Finding:
    if not heard.lost_ticks:
        return Finding("loss", "ok", "none")
    fraction = heard.lost_ticks / (heard.lost_ticks + heard.observed_ticks)
    text = f"{heard.lost_ticks / heard.device.ticks_per_second:.2f} s, or {fraction:.1%}"
    advice = "Use a cable rather than Wi-Fi, send fewer channels, and close other programs."
    return Finding("loss", "fault" if fraction > 0.01 else "warning", text, advice)


def _latency(heard: Heard, rig: RigSettings) -> Finding:
    arrived_s, lags_s = _lags_s(heard)
    lengths_s = np.diff(np.array(heard.arrivals)[:, :2]).ravel() / heard.device.ticks_per_second
    waits_s = lengths_s + (0 if heard.jumps else lags_s - lags_s.min())
    typical_s, slow_s = np.percentile(waits_s, [50, 99])
    silence_s = max(np.diff(arrived_s).max(), heard.seconds - np.ptp(arrived_s))
    text = (
        f"a spike waits up to {typical_s * 1e3:.0f} ms, and 1 % of the time {slow_s * 1e3:.0f} ms, "
        f"beyond the fixed delay; the longest silence was {silence_s * 1e3:.0f} ms"
    )
    advice = _LATENCY_ADVICE.get(rig.acquisition.system if rig.acquisition else "", "")
    advice = f"{advice} Close other programs.".strip()
    if silence_s > rig.watchdog.stale_s:
        return Finding("latency", "fault", f"{text}, which would disarm the rig", advice)
    if slow_s > rig.watchdog.onset_tolerance_s:
        return Finding("latency", "warning", f"{text}: triggered trains may come too late", advice)
    return Finding("latency", "ok", text)
