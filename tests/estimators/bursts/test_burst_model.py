import numpy as np
import pytest

from estimators.bursts import BANDS, Band, learn_bursts
from estimators.bursts.detection import match
from estimators.bursts.dictionary import robust_direction
from estimators.bursts.live import freeze
from estimators.bursts.threshold import mean_correntropy
from testkit.bursts import BAND, RATE_HZ, by_model, power_law, rates, simulate

GAMMA = BANDS["gamma"]


@pytest.fixture(scope="module")
def planted():
    """40 s at 1 kHz, with a 60 Hz burst of 80 ms and 50 µV from each half second on."""
    rng = np.random.default_rng(0)
    lfp = 500 + np.cumsum(rng.normal(0, 3, 40_000))
    for start in range(500, 40_000, 1000):
        lfp[start : start + 80] += 50 * np.hanning(80) * np.sin(0.377 * np.arange(80) + start)
    return lfp, learn_bursts([[lfp]], 1000, GAMMA, atoms=8)


@pytest.mark.parametrize("threshold", ["noise", "correntropy"])
def test_the_papers_simulation(threshold):
    noise, waves, truth = simulate(0, trials=30)
    true, false, _ = rates(by_model(noise + waves, threshold, folds=2), truth)
    assert true >= (0.9 if threshold == "noise" else 0.7) and false <= 0.05


def test_the_false_rate_in_noise_is_as_stated():
    trials = list(power_law(np.random.default_rng(0), 300))
    model = learn_bursts([trials[:50]], RATE_HZ, BAND, atoms=4, false_rate_hz=0.2)
    assert len(model.detect(trials[50:])) / 500 == pytest.approx(0.2, rel=0.5)


def test_marks_and_their_smoothed_functions(planted):
    lfp, model = planted
    bursts = model.detect([lfp], [10.0])
    real = bursts.amplitude_uv > 25
    assert real.sum() == 40 and len(bursts) <= 45
    assert np.median(bursts.amplitude_uv[real]) == pytest.approx(47, abs=5)
    assert bursts.rise_s[real] - 10.5 - np.arange(40) == pytest.approx(0.024, abs=0.012)
    assert 70 <= np.median(bursts.length_ms[real]) <= 100
    time_s = np.arange(9, 51, 0.01)
    assert bursts.rate(time_s, 30).sum() * 0.01 == pytest.approx(len(bursts))
    assert bursts.power(time_s, 30).sum() * 0.01 == pytest.approx(bursts.power_uv2.sum())


def test_the_live_detector_fires_while_a_burst_lasts(planted):
    lfp, model = planted
    detector = freeze(model, [lfp])
    length, lfp = detector.templates.shape[1], lfp.astype(np.float32)

    def share_seen(after_ms):
        stops = range(500 + after_ms, 39_000, 1000)
        return np.mean([detector.sees_burst(lfp[stop - length : stop]) for stop in stops])

    assert share_seen(65) > 0.9 and share_seen(0) < 0.1 and share_seen(300) < 0.1


def test_matching_equals_the_plain_greedy_search():
    rng = np.random.default_rng(0)
    trace, atoms = rng.normal(size=400), rng.normal(size=(3, 20))
    windows = np.lib.stride_tricks.sliding_window_view(trace, 20)
    fit = np.abs(windows @ atoms.T).max(axis=1) * (np.linalg.norm(windows, axis=1) >= 4.6)
    expected = []
    while fit.any():
        expected.append(best := fit.argmax())
        fit[max(best - 19, 0) : best + 20] = 0
    assert match(trace, atoms, 4.6)[0].tolist() == sorted(expected) and len(expected) > 3


def test_correntropy_equals_the_sum_over_all_pairs():
    snippets = np.random.default_rng(0).normal(size=(60, 30))
    literal = np.exp(-((snippets[:, None] - snippets) ** 2) / (2 * 0.3**2)).mean(axis=(1, 2))
    assert mean_correntropy(snippets, 0.3) == pytest.approx(literal, rel=0.01)


def test_an_atom_ignores_outliers():
    rng = np.random.default_rng(0)
    wave, other = np.linalg.qr(rng.normal(size=(30, 2)))[0].T
    members = np.array([wave] * 14 + [0.6 * wave + 0.8 * other] * 6) + rng.normal(0, 0.02, (20, 30))
    assert abs(np.linalg.svd(members)[2][0] @ wave) < 0.99 < abs(robust_direction(members) @ wave)


@pytest.mark.parametrize(
    ("lfp", "rate_hz", "words"),
    [
        (np.full(9000, 7.0), 1000, "flat"),
        (np.sin(np.arange(900)), 1000, "2 s is needed"),
        (np.full(9000, np.nan), 1000, "cut at the gaps"),
        (np.sin(np.arange(9000)), 100, "takes 200 Hz"),
    ],
)
def test_bad_input_is_refused(lfp, rate_hz, words):
    with pytest.raises(ValueError, match=words):
        learn_bursts([[lfp]], rate_hz, GAMMA)


def test_a_band_must_make_sense():
    with pytest.raises(ValueError, match="low_hz < high_hz"):
        Band(80, 40, 100)
