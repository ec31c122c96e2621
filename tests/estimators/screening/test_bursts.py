"""A network burst that follows every train, against an artefact that does."""

import numpy as np
import pytest

from estimators.screening.bursts import artefact_beside_bursts, resting_burst_hz
from tests.estimators.synthetic_spikes import spikes_from_counts

BURST_HZ = np.array([300, 120, 420, 200, 90, 350, 160, 500] * 2)
USABLE = np.ones(len(BURST_HZ), bool)


def recording(hz, starts_ms, seed=0):
    """Half a minute at 2 Hz, with 250 ms at `hz` from each start."""
    rate_hz = np.full((30_000, len(BURST_HZ)), 2.0)
    for start in starts_ms:
        rate_hz[start : start + 250] = hz
    return spikes_from_counts(np.random.default_rng(seed).poisson(rate_hz / 1000), 1)


def test_the_rest_gives_its_bursts_rates_if_it_has_any():
    found = resting_burst_hz(recording(BURST_HZ, range(1000, 29_000, 4000)), USABLE)
    np.testing.assert_allclose(found, BURST_HZ, rtol=0.2)
    assert resting_burst_hz(recording(BURST_HZ, []), USABLE) is None


@pytest.mark.parametrize(
    ("evoked_hz", "burst_hz", "is_artefact"),
    [
        (1.5 * BURST_HZ, BURST_HZ, False),
        (1.5 * BURST_HZ, None, True),
        (1.5 * BURST_HZ[::-1], BURST_HZ, True),
        (450, BURST_HZ, True),
        (3 * BURST_HZ, BURST_HZ, True),
    ],
    ids=["as at rest", "no bursts at rest", "other channels", "all alike", "too fast"],
)
def test_a_long_rise_is_a_response_only_if_the_rest_has_its_like(evoked_hz, burst_hz, is_artefact):
    offsets = np.arange(1000, 29_000, 3000)
    trials = np.column_stack([offsets - 120, offsets])
    found = artefact_beside_bursts(recording(evoked_hz, offsets), trials, USABLE, burst_hz)
    assert (np.median(found.after_ms) > 100) == is_artefact


def test_a_long_rise_that_some_trains_lack_is_a_response():
    offsets = np.arange(1000, 29_000, 3000)
    trials = np.column_stack([offsets - 120, offsets])
    spikes = recording(2 * BURST_HZ, offsets[1:])
    assert not artefact_beside_bursts(spikes, trials, USABLE, None).after_ms.any()
    assert artefact_beside_bursts(spikes, trials[1:], USABLE, None).after_ms.min() > 100
