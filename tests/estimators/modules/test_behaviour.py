import numpy as np
import pytest

from estimators.modules import agreement_graph, coding_direction, coding_recovery


def test_published_agreement_equals_that_of_scikit_learn():
    linear_model = pytest.importorskip("sklearn.linear_model")
    rng = np.random.default_rng(0)
    choice = rng.random(80) < 0.6
    counts = rng.poisson([4, 4, 30, 0.1] + choice[:, None] * np.array([3, -2, 40, 0]))
    votes = np.array(
        [
            linear_model.LogisticRegression(tol=1e-9).fit(x[:, None], choice).predict(x[:, None])
            for x in counts.T
        ]
    )
    expected = (votes[:, None] == votes).mean(axis=2)
    np.fill_diagonal(expected, np.nan)
    np.testing.assert_allclose(agreement_graph(counts, choice, published=True), expected)


def test_kappa_does_not_take_two_uninformed_channels_for_a_module():
    rng = np.random.default_rng(0)
    choice = rng.random(300) < 0.8
    counts = rng.poisson(4 + choice[:, None] * np.array([10, 10, 0, 0]))
    published, sound = (agreement_graph(counts, choice, published=each) for each in (True, False))
    assert published[2, 3] > 0.95
    assert not sound[2, 3] > 0.2
    assert sound[0, 1] > 0.7


@pytest.mark.parametrize("restored", [0.0, 0.5, 1.0])
def test_recovery_is_unbiased_and_its_interval_covers_the_truth(restored):
    choice, perturbed = np.arange(160) % 2, np.arange(160) >= 100
    tuning = np.resize([0.6, -0.6], 30)
    signal = np.where(perturbed, restored, 1) * (choice - 0.5)
    found = []
    for seed in range(40):
        counts = 5 + np.outer(signal, tuning) + np.random.default_rng(seed).normal(size=(160, 30))
        found.append(coding_recovery(counts, choice, perturbed))
    assert np.mean([each.recovery for each in found]) == pytest.approx(restored, abs=0.05)
    assert np.mean([each.interval[0] < restored < each.interval[1] for each in found]) >= 0.85
    assert np.array_equal(np.sign(coding_direction(counts[:100], choice[:100])), np.sign(tuning))


def test_there_is_no_recovery_without_a_coding_direction():
    counts = np.random.default_rng(0).poisson(5, (100, 20))
    assert np.isnan(coding_recovery(counts, np.arange(100) % 2, np.arange(100) >= 60).recovery)


@pytest.mark.parametrize(
    ("choice", "words"),
    [(np.arange(30) % 3, "3 different choices"), (np.arange(30) < 2, "has 2 trials")],
)
def test_unusable_choices_are_refused(choice, words):
    with pytest.raises(ValueError, match=words):
        agreement_graph(np.ones((30, 2)), choice)
