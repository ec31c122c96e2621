"""The watch alone, on tissue whose rates are known."""

from itertools import pairwise

import numpy as np
import pytest

from estimators.spikes import Spikes
from rig import wire
from rig.safety.tissue.finding import Finding
from rig.safety.tissue.incident import Train, incident_of
from rig.safety.tissue.lookout import Lookout
from rig.safety.tissue.rest import learn_rest, with_drift
from rig.safety.tissue.steps import Stepper
from rig.safety.tissue.swing import all_without_swing
from rig.safety.watchdog import WatchdogSettings
from tests.rig.safety.firing import (
    CHANNELS,
    EVERYWHERE,
    FOCUS,
    POSITIONS_UM,
    REST_HZ,
    SCATTERED,
    N,
    cortex,
    culture,
    fire,
    retina,
    swinging,
    with_rate,
)

RATE = 30_000
REST_S = 40


class Watched:
    """`knock_s` is a span of coincident crossings on the first `knocked` channels."""

    def __init__(self, tissue, rest_s=REST_S, bin_ticks=1, knock_s=(0, 0), knocked=N, **settings):
        self.tissue, self.rng, self.now_ms = tissue, np.random.default_rng(1), 0
        self.bin_ticks, self.knock_s, self.knocked = bin_ticks, knock_s, knocked
        device = wire.Description(
            name="test",
            stream="test",
            channels=CHANNELS,
            positions_um=POSITIONS_UM,
            ticks_per_second=RATE,
            bin_ticks=bin_ticks,
            now_tick=0,
        )
        self.lookout = Lookout(device, WatchdogSettings(**settings))
        self.baseline = learn_rest(self._next(1000 * rest_s), [], self.lookout.judge)
        self.lookout.watch.set_baseline(self.baseline)
        self.alarms, self.doubts = [], {}

    def until(self, seconds, step_ms=200):
        while self.now_ms < 1000 * seconds:
            spikes = self._next(step_ms)
            self.alarms += self.lookout.take(spikes, spikes.stop_tick)
            if doubt := self.lookout.doubt:
                self.doubts[self.now_ms / 1000] = doubt.kind
        return self

    def _next(self, length_ms):
        start_ms, self.now_ms = self.now_ms, self.now_ms + length_ms
        ms, indices = fire(self.tissue, start_ms, self.now_ms, self.rng)
        ticks = 30 * ms + self.rng.integers(0, 30, len(ms))
        knocks = np.arange(*np.clip(np.multiply(self.knock_s, 1000), start_ms, self.now_ms), 7)
        ticks = np.r_[ticks, 30 * knocks.astype(int).repeat(self.knocked)]
        indices = np.r_[indices, np.tile(np.arange(self.knocked), len(knocks))]
        order, observed = ticks.argsort(), 30 * np.array([[start_ms, self.now_ms]])
        ticks = ticks[order] // self.bin_ticks * self.bin_ticks
        ones = np.ones(len(ticks), np.int32)
        return Spikes(ticks, indices[order], ones, observed, N, RATE, self.bin_ticks)


def test_steps_agree_with_counting_tick_by_tick():
    rng = np.random.default_rng(0)
    is_seen = np.ones(5000, bool)
    is_seen[700:950] = is_seen[3333:3340] = False
    ticks = np.sort(rng.choice(np.flatnonzero(is_seen), 3000))
    indices, observed = rng.integers(0, 3, 3000), np.array([[0, 700], [950, 3333], [3340, 5000]])
    spikes = Spikes(ticks, indices, np.ones(3000, np.int32), observed, 3, 1000)
    stepper = Stepper(3, 1000, 1)
    stepper.mask(2000, 2120)
    edges = [0, 1, 650, 1010, 2050, 2100, 4444, 5000]
    parts = [stepper.take(spikes.within(span)) for span in pairwise(edges)]

    is_seen[2000:2220] = False
    steps = np.flatnonzero(is_seen)[: is_seen.sum() // 100 * 100].reshape(-1, 100)
    expected = [np.bincount(indices[np.isin(ticks, step)], minlength=3) for step in steps]
    assert np.array_equal(np.concatenate([counts for counts, _ in parts]), expected)
    assert np.array_equal(np.concatenate([ends for _, ends in parts]), steps[:, -1] + 1)


@pytest.mark.parametrize(
    "tissue, channels, hz, volleys_hz, bin_ticks",
    [
        (cortex, FOCUS, 90, None, 1),
        (cortex, SCATTERED, 90, 3, 1),
        (cortex, FOCUS, 200, 8, 600),
        (cortex, EVERYWHERE, 120, None, 1),
        (culture, FOCUS, 90, 8, 1),
        (culture, EVERYWHERE, 80, None, 1),
        (swinging, SCATTERED, 150, None, 1),
    ],
)
def test_a_discharge_is_an_alarm_that_names_its_channels(
    tissue, channels, hz, volleys_hz, bin_ticks
):
    tissue = with_rate(tissue, 44, 46.2, channels, hz, volleys_hz)
    watched = Watched(tissue, bin_ticks=bin_ticks).until(46.4)
    (alarm,) = watched.alarms
    assert alarm.kind == "discharge" and sorted(alarm.channel_indices) == channels
    assert alarm.start_tick / RATE == pytest.approx(44, abs=0.5)
    assert alarm.rate_hz == pytest.approx(hz, rel=0.25)
    assert watched.until(52).lookout.doubt is None and watched.lookout.alarm is None


def test_slow_volleys_are_a_discharge_too():
    assert Watched(with_rate(cortex, 42, 50, FOCUS, 120, volleys_hz=1.2)).until(47).alarms


@pytest.mark.parametrize(
    "tissue",
    [
        culture,
        swinging,
        lambda seconds: cortex(seconds) * 2 ** ((seconds[:, None] - REST_S).clip(0) / 60),
        with_rate(cortex, 45, 100, FOCUS[:3], 300),
        with_rate(cortex, 45, 100, FOCUS, 0),
    ],
    ids=["bursts", "swings", "drift", "three noisy channels", "a few dead channels"],
)
def test_healthy_tissue_raises_no_alarm(tissue):
    watched = Watched(tissue).until(100)
    assert not watched.alarms and not watched.baseline.episodes


def test_a_wave_that_the_rest_missed_only_holds_and_one_that_stays_disarms():
    def quiet(seconds):
        return np.maximum(retina(seconds - 40), 0.2)

    watched = Watched(with_rate(quiet, 55, 99, FOCUS, 55)).until(55)
    assert not watched.alarms and watched.doubts[47.0] == "discharge"
    assert [each.kind for each in watched.until(71).alarms] == ["discharge"]


def test_the_silence_between_rare_waves_is_no_alarm_until_minutes_have_passed():
    watched = Watched(with_rate(retina, 110, 999, EVERYWHERE, 0), rest_s=30)
    assert not watched.until(110, step_ms=5000).alarms
    assert [each.kind for each in watched.until(370, step_ms=5000).alarms] == ["silence"]


def test_a_swing_is_taken_out_up_to_its_bound_and_a_focus_is_left_in():
    expected, focus = np.full(16, 2.0), 20.0 * (np.arange(16) < 8)

    def levelled(counts, swing):
        return all_without_swing(np.tile(counts, (20, 1)), expected, swing)[-1]

    assert levelled(0.5 * expected, 1) == pytest.approx(expected)
    assert levelled(9 * expected, 1) == pytest.approx(7.8 * expected)
    assert levelled(expected * (focus > 0), 4) == pytest.approx(expected * (focus > 0))
    assert levelled(focus * (np.arange(16) < 4), 4)[:4] == pytest.approx(22)
    assert levelled(expected + focus, 4) == pytest.approx(expected + focus)


def test_a_seizure_on_half_of_the_array_through_most_of_the_rest_lowers_no_limit():
    watched = Watched(with_rate(cortex, 4, 14, EVERYWHERE[:16], 180), rest_s=20).until(30)
    assert watched.baseline.episodes and not watched.alarms


def test_a_long_response_holds_the_next_train_and_no_more():
    watched = Watched(with_rate(cortex, 42, 43.3, FOCUS, 150)).until(42)
    watched.lookout.stimulated(42 * RATE, round(42.1 * RATE))
    watched.until(46)
    assert not watched.alarms and 43.2 in watched.doubts and max(watched.doubts) < 45


def test_the_ringing_after_rapid_trains_is_not_counted():
    watched = Watched(cortex)
    watched.tissue = lambda s: np.where((s % 0.25 < 0.09)[:, None], 900, cortex(s))
    for onset in np.arange(40, 50, 0.25):
        watched.lookout.stimulated(round(onset * RATE), round((onset + 0.01) * RATE))
    assert not watched.until(50).doubts


@pytest.mark.parametrize("spans", [[(10, 16)], [(8, 30)], [(33, 40)], [(3, 7), (25, 29)]])
@pytest.mark.parametrize("channels", [FOCUS, EVERYWHERE])
def test_a_seizure_at_rest_is_reported_and_moves_no_limit(spans, channels):
    tissue = with_rate(cortex, 44, 46.2, channels, 100)
    for span in spans:
        tissue = with_rate(tissue, *span, channels, 150)
    watched = Watched(tissue).until(46.4)
    starts_s = [each.start_tick / RATE for each in watched.baseline.episodes]
    assert [np.clip(s, *span) - s for s, span in zip(starts_s, spans, strict=True)] == (
        pytest.approx([0] * len(spans), abs=3)
    )
    assert watched.baseline.levels.rate_hz[:-1] == pytest.approx(REST_HZ, abs=5)
    assert len(watched.alarms) == 1


def test_channels_that_turned_noisy_at_rest_are_left_out_and_the_others_watched():
    tissue = with_rate(with_rate(cortex, 40, 200, FOCUS, 120), 90, 93, SCATTERED, 100)
    watched = Watched(tissue, rest_s=80).until(93)
    assert sorted(watched.baseline.noisy) == FOCUS and not watched.baseline.episodes
    assert [sorted(each.channel_indices) for each in watched.alarms] == [SCATTERED]


def test_unwatched_channels_raise_nothing():
    unwatched = [CHANNELS[index] for index in FOCUS]
    assert not Watched(with_rate(cortex, 41, 50, FOCUS, 300), unwatched=unwatched).until(50).doubts


@pytest.mark.parametrize("knocked", [N, 16])
def test_a_knock_holds_and_only_a_lasting_one_disarms(knocked):
    watched = Watched(cortex, knock_s=(42, 45), knocked=knocked).until(50)
    assert not watched.alarms and watched.doubts[44.8] == "artefact" and 50 not in watched.doubts
    lasting = Watched(cortex, knock_s=(42, 60), knocked=knocked).until(52)
    assert [each.kind for each in lasting.alarms] == ["artefact"]


def test_a_ragged_knock_on_a_small_array_is_no_discharge():
    rng, clock = np.random.default_rng(0), {"ticks_per_second": RATE, "now_tick": 0}
    device = wire.Description(name="test", stream="test", channels=CHANNELS[:12], **clock)
    knock, knocked = np.nonzero(rng.random((450, 12)) < 0.7)
    ticks = rng.uniform(21 * RATE, 24 * RATE, 450)[knock] + rng.normal(0, 6, len(knock))
    ticks = np.r_[ticks, rng.uniform(0, 25 * RATE, 2400)].astype(int)
    order, observed = ticks.argsort(), np.array([[0, 25 * RATE]])
    indices = np.r_[knocked, rng.integers(0, 12, 2400)][order]
    spikes = Spikes(ticks[order], indices, np.ones(len(ticks), np.int32), observed, 12, RATE)
    lookout = Lookout(device, WatchdogSettings())
    lookout.watch.set_baseline(learn_rest(spikes.within([0, 20 * RATE]), [], lookout.judge))
    assert not lookout.take(spikes.within([20 * RATE, 24 * RATE]), 24 * RATE)
    assert lookout.doubt.kind == "artefact"


def test_a_discharge_that_a_knock_hides_is_found_after_it():
    watched = Watched(with_rate(cortex, 42, 50, FOCUS, 120), knock_s=(42.5, 43.5)).until(47)
    assert [each.kind for each in watched.alarms] == ["discharge"]
    assert all(round(42.8 + 0.2 * k, 1) in watched.doubts for k in range(20))


@pytest.mark.parametrize(
    "tissue, lost, hz, held_by_s, alarm_by_s",
    [
        (cortex, EVERYWHERE, 0, 44, 59),
        (cortex, EVERYWHERE[:16], 0, 44, 59),
        (cortex, EVERYWHERE[::2], 0.2, 44, 59),
        (culture, EVERYWHERE, 0, 56, 80),
        (culture, EVERYWHERE[:16], 0, 60, 92),
    ],
)
def test_silence_holds_and_then_disarms(tissue, lost, hz, held_by_s, alarm_by_s):
    watched = Watched(with_rate(tissue, 42.5, 999, lost, hz)).until(alarm_by_s)
    assert all(at_s in watched.doubts for at_s in range(held_by_s, alarm_by_s))
    (alarm,) = watched.alarms
    assert alarm.kind == "silence" and len(set(alarm.channel_indices) ^ set(lost)) <= 2


def test_a_drop_out_only_holds_and_one_at_rest_is_not_normal():
    tissue = cortex
    for span in (5, 9), (20, 24), (32, 36), (45, 52):
        tissue = with_rate(tissue, *span, EVERYWHERE, 0)
    watched = Watched(tissue).until(65)
    assert not watched.alarms and 47 in watched.doubts and 65 not in watched.doubts


def test_gaps_are_not_silence_but_hold_and_then_disarm():
    lookout = Watched(cortex).until(41).lookout
    nothing = Spikes(*np.empty((3, 0), np.int64), np.empty((0, 2), np.int64), N, RATE)
    assert not lookout.take(nothing, 43 * RATE) and lookout.doubt.kind == "blind"
    assert [each.kind for each in lookout.take(nothing, 62 * RATE)] == ["blind"]


@pytest.mark.parametrize("is_another", [False, True])
def test_after_a_break_trains_wait_until_the_array_is_recognised(is_another):
    watched = Watched(cortex)
    watched.lookout.watch.set_baseline(watched.baseline, after_a_break=True)
    if is_another:
        watched.tissue = lambda seconds: cortex(seconds)[:, ::-1]
    assert watched.until(49).lookout.doubt.kind == "unlike"
    assert bool(watched.until(75).lookout.alarm) == bool(watched.lookout.doubt) == is_another


@pytest.mark.parametrize(
    "start_s, kind, site, said",
    [
        (0.3, "discharge", None, "discharge on channels 2, 1 (150 Hz for 2.0 s, 8 at rest)"),
        (1.1, "after-discharge", "7", "straight after the train at site 7"),
        (3.0, "after-discharge", "7", "1.9 s after the train at site 7"),  # not the one into it
        (30, "discharge", "9", "25.9 s after the train at site 9"),
    ],
)
def test_a_discharge_is_put_down_to_the_train_before_it(start_s, kind, site, said):
    finding = Finding("discharge", round(1000 * start_s), 2.0, [1, 0], 150, 8)
    trains = [Train("7", 1000, 1100), Train("9", 4000, 4100)]
    incident = incident_of(finding, CHANNELS, trains, 1000)
    assert (incident.kind, incident.site) == (kind, site) and incident.text.endswith(said)


@pytest.mark.parametrize("channels, bin_ticks, hz", [(1, 1, 5), (3, 1000, 20), (8, 20, 0)])
def test_the_smallest_coarsest_and_emptiest_streams_are_watched(channels, bin_ticks, hz):
    names, rng = CHANNELS[:channels], np.random.default_rng(0)
    clock = {"ticks_per_second": 1000, "bin_ticks": bin_ticks, "now_tick": 0}
    device = wire.Description(name="test", stream="test", channels=names, **clock)

    def stretch(start_s, stop_s, hz):
        count = hz * channels * (stop_s - start_s)
        ticks = np.sort(rng.integers(1000 * start_s, 1000 * stop_s, count)) // bin_ticks * bin_ticks
        indices, observed = rng.integers(0, channels, count), 1000 * np.array([[start_s, stop_s]])
        return Spikes(ticks, indices, np.ones(count, np.int32), observed, channels, 1000, bin_ticks)

    lookout = Lookout(device, WatchdogSettings())
    lookout.watch.set_baseline(learn_rest(stretch(0, 11, hz), [], lookout.judge))
    assert not lookout.take(stretch(11, 30, hz), 30_000)
    assert [each.kind for each in lookout.take(stretch(30, 33, 120), 33_000)] == ["discharge"]


@pytest.mark.parametrize("knows_the_drift", [False, True])
def test_drift_before_a_break_is_no_discharge_after_it(knows_the_drift):
    watched = Watched(lambda seconds: cortex(seconds) * np.where(seconds < REST_S, 4, 9)[:, None])
    baseline, judge = watched.baseline, watched.lookout.judge
    drifted = with_drift(baseline, watched._next(31_000), [], judge)
    watched.lookout.watch.set_baseline(drifted if knows_the_drift else baseline, after_a_break=True)
    assert bool(watched.until(83).alarms) != knows_the_drift
