from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special, stats

from estimators.instrument import PulseWindows, Verdict, count_lags, count_responses, weigh
from estimators.instrument.correlogram import Correlograms, transmission
from estimators.spikes import Spikes

PERIOD_MS = 40


def spikes_of(trains_ms, length_ms):
    ticks = np.concatenate([np.floor(np.asarray(t) * 10).astype(np.int64) for t in trains_ms])
    units = np.repeat(np.arange(len(trains_ms), dtype=np.int32), [len(t) for t in trains_ms])
    order = np.argsort(ticks, kind="stable")
    observed, ones = np.array([[0, length_ms * 10]]), np.ones(len(ticks), np.int32)
    return Spikes(ticks[order], units[order], ones, observed, len(trains_ms), 10_000.0)


def experiment(pulses, seed=0, lit=2, targets=1, transmission=0.3, rate_hz=25, refractory=True):
    """The first `lit` units fire to the light unless refractory; only unit 1 drives the rest."""
    rng, length_ms = np.random.default_rng(seed), (pulses + 1) * PERIOD_MS
    onsets = PERIOD_MS * np.arange(1, pulses + 1)

    def background():
        return np.sort(rng.uniform(0, length_ms - 6, rng.poisson(rate_hz * length_ms / 1000)))

    trains = []
    for _ in range(lit):
        own = background()
        own = own[own % PERIOD_MS >= 4]
        ready = np.searchsorted(own, onsets) == np.searchsorted(own, onsets - 2 * refractory)
        hit = onsets[ready & (rng.random(pulses) < 0.9)]
        trains.append(np.r_[own, hit + rng.uniform(1, 2, len(hit))])
    for _ in range(targets):
        passed = trains[1][rng.random(len(trains[1])) < transmission]
        trains.append(np.r_[background(), passed + rng.uniform(3, 4, len(passed))])
    return spikes_of(trains, length_ms), onsets * 10


def findings(spikes, onsets, withheld=()):
    return weigh(count_responses(spikes, onsets, withheld), count_lags(spikes))


def test_the_instrument_keeps_the_true_link_and_rejects_the_correlograms_false_one():
    found = findings(*experiment(8000))
    assert found.driven.tolist() == [True, True, False] == (~found.weak).tolist()
    assert found.iv.value[2, 1] == pytest.approx(0.3, abs=0.05)
    assert found.iv.value[2, 0] == pytest.approx(0, abs=0.05) and found.cch.value[2, 0] > 0.08
    assert found.pairs(Verdict.SUPPORTED).tolist() == [[2, 1]]
    assert found.pairs(Verdict.REJECTED).tolist() == [[2, 0]]
    assert found.notable_pairs(2).tolist() == [[2, 1], [2, 0]]


def test_estimates_equal_a_plain_trial_by_trial_calculation():
    spikes, onsets = experiment(600)
    found = findings(spikes, onsets)

    def hit(unit, start_ms, stop_ms):
        own = spikes.ticks[spikes.channel_index == unit]
        return (
            np.array([any((own >= t + 10 * start_ms) & (own < t + 10 * stop_ms)) for t in onsets])
            * 1.0
        )

    y, y0 = hit(2, 4, 8), hit(2, 0, 4)
    for source in (0, 1):
        z, x, x0 = hit(source, -2, 0), hit(source, 0, 4), hit(source, -4, 0)
        at = 2, source
        assert found.wald.value[at] == pytest.approx(y[x == 1].mean() - y[x == 0].mean())
        assert found.plain_iv.value[at] == pytest.approx(np.cov(z, y)[0, 1] / np.cov(z, x)[0, 1])
        assert found.iv.value[at] == pytest.approx(
            np.cov(z, y - y0)[0, 1] / np.cov(z, x - x0)[0, 1]
        )
        assert found.refractory_trials[source] == z.sum()
        assert found.first_stage[source] == pytest.approx(-stats.linregress(z, x).slope)
        f = stats.f_oneway(x[z == 0], x[z == 1]).statistic
        assert found.first_stage_f[source] == pytest.approx(f, rel=0.03)

        def loss(beta, x=x):
            return np.sum(np.logaddexp(0, beta[0] + beta[1] * x) - y * (beta[0] + beta[1] * x))

        fitted = special.expit(optimize.minimize(loss, [0, 0]).x.sum())
        assert found.logistic.value[at] == pytest.approx(fitted, abs=1e-4)
        wilson = stats.binomtest(int(y @ x), int(x.sum())).proportion_ci(method="wilson")
        assert (found.logistic.low[at], found.logistic.high[at]) == pytest.approx(wilson)


def test_correlograms_and_their_tests_equal_a_plain_calculation():
    spikes, _ = experiment(300)
    source, target = (spikes.ticks[spikes.channel_index == unit] for unit in (1, 2))
    source = source[(source >= 155) & (source < spikes.stop_tick - 155)]
    counts, _ = np.histogram(np.subtract.outer(target, source), np.arange(-155, 156, 10) - 0.01)
    correlograms = count_lags(spikes)
    assert correlograms.counts[2, 1].tolist() == counts.tolist()

    kernel = stats.norm.pdf(np.arange(-15, 16), scale=10) * np.where(np.arange(31) == 15, 0.4, 1)
    smooth = np.convolve(np.pad(counts, 15, "symmetric"), kernel / kernel.sum(), "valid")
    peak = 18 + counts[18:22].argmax()

    def tail(mean):
        return stats.poisson.sf(counts[peak], mean) + stats.poisson.pmf(counts[peak], mean) / 2

    found = transmission(correlograms)
    assert found.value[2, 1] == pytest.approx((counts - smooth)[18:22].sum() / len(source))
    assert np.log(found.p_fast[2, 1]) == pytest.approx(np.log(4 * tail(smooth[peak])))
    assert np.log(found.p_diff[2, 1]) == pytest.approx(np.log(tail(counts[:15].max())))


def test_counting_pulse_by_pulse_gives_the_same_estimates():
    spikes, onsets = experiment(120, rate_hz=80)
    responses, lags = count_responses(spikes, []), count_lags(spikes, (0, onsets[0]))
    for onset in onsets:
        responses += count_responses(spikes, onset)
        lags += count_lags(spikes, (onset, onset + 10 * PERIOD_MS))
    for name, whole in findings(spikes, onsets).estimates.items():
        assert np.isfinite(whole.value[2, 1])
        np.testing.assert_equal(vars(weigh(responses, lags).estimates[name]), vars(whole))


@pytest.mark.parametrize(("pulses", "rate_hz", "least"), [(1000, 25, 0.02), (6000, 4, 0.002)])
def test_false_positives_stay_within_the_stated_rate(pulses, rate_hz, least):
    found = findings(*experiment(pulses, lit=50, targets=50, transmission=0, rate_hz=rate_hz))
    null = np.s_[50:, :50]
    assert found.weak[:50].mean() < 0.1 and found.weak[50:].all()
    assert least < np.mean(found.iv.p_value[null] <= 0.05) < 0.06
    assert np.mean(found.cch.p_fast[null] <= 0.05) < 0.06
    assert not found.verdict[null].any()
    assert 0.4 < np.mean(found.iv.value[null] < 0) < 0.6, "negative estimates are kept"


def test_intervals_cover_the_large_sample_value():
    runs = [findings(*experiment(1500, seed, targets=10)).iv for seed in range(30)]
    value, low, high = (
        np.array([getattr(r, k)[2:, 1] for r in runs]) for k in ("value", "low", "high")
    )
    assert 0.92 < np.mean((low < value.mean()) & (value.mean() < high)) < 0.995


def test_a_weak_instrument_is_flagged_and_tests_nothing():
    few, never_refractory = experiment(300), experiment(5000, refractory=False)
    for found in (findings(*few), findings(*never_refractory)):
        assert found.driven[:2].all() and found.weak.all()
        assert found.verdict[2, 1] == Verdict.UNTESTED and found.half_width() == np.inf


def test_withheld_pulses_show_that_a_response_is_not_to_the_light():
    spikes, onsets = experiment(400)
    assert findings(spikes, onsets[::2]).driven.any()
    assert not findings(spikes, onsets[::2], withheld=onsets[1::2]).driven.any()


def test_missing_time_is_not_taken_for_silence():
    spikes, onsets = experiment(400)
    gapped = spikes.without(np.column_stack([onsets[::2] + 5, onsets[::2] + 30]))
    found, clear = findings(gapped, onsets), findings(spikes, onsets[1::2])
    assert found.pulses == 200
    np.testing.assert_equal(found.iv.value, clear.iv.value)
    assert count_lags(gapped).spikes[2] < 0.7 * count_lags(spikes).spikes[2]


def test_a_response_in_the_bin_of_the_onset_is_not_refractoriness():
    onsets = np.arange(1, 50) * 400 + 5
    binned = replace(spikes_of([onsets // 10, []], 2100), resolution_ticks=10)
    found = findings(binned, onsets)
    assert found.refractory_trials[0] == 0 and found.hit_rate[0] == 1


def test_no_data_give_no_findings():
    found = findings(spikes_of([[], []], 100), [])
    assert np.isnan(found.iv.value).all() and not found.verdict.any() and not found.driven.any()
    assert found.notable_pairs(5).shape == (0, 2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s: count_responses(s, [0.5]), "whole ticks"),
        (lambda s: count_lags(replace(s, resolution_ticks=50)), "bins of 5 ms"),
        (lambda s: count_lags(replace(s, n_channels=4000)), "there are 4,000"),
        (lambda s: PulseWindows(target_ms=(8, 4)), "target window runs from 8 to 4"),
        (lambda s: transmission(Correlograms(None, None), (3, 16)), "1 to 15 ms"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call(spikes_of([[1], [2]], 100))


@pytest.mark.parametrize(
    ("claim_times", "estimate", "verdict"),
    [(1, 0.0, Verdict.REJECTED), (0.2, 0.0, Verdict.UNDECIDED), (3, 0.055, Verdict.UNDECIDED)],
)
def test_rejection_needs_an_estimate_far_below_the_claim_and_near_zero(
    claim_times, estimate, verdict
):
    spikes, onsets = experiment(3000)
    responses, lags = count_responses(spikes, onsets), count_lags(spikes)
    sums = responses.differenced
    mean_x, mean_y = sums.x[:, 0, 0] / sums.trials[:, 0, 0], sums.y[0, 2, 0] / sums.trials[0, 0, 0]
    sums.y[1, 2, 0] = sums.trials[1, 0, 0] * (mean_y + estimate * (mean_x[1] - mean_x[0]))
    found = weigh(responses, Correlograms(lags.counts, lags.spikes / claim_times))
    assert found.iv.value[2, 0] == pytest.approx(estimate, abs=0.005)
    assert found.verdict[2, 0] == verdict
