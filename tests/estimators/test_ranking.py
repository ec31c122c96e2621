import numpy as np

from estimators.registry import Options, estimate
from estimators.spikes import Spikes


def test_one_shared_burst_does_not_put_quiet_channels_first():
    counts = np.random.default_rng(0).poisson(1.0, (2000, 6))
    counts[:, 4:] = 0
    counts[np.r_[20:1700:25, 1900], 4:] = 3
    bins, channel = np.nonzero(counts)
    events = bins * 60, channel.astype(np.int32), counts[bins, channel].astype(np.int32)
    found = estimate(
        "fcf", Spikes(*events, np.array([[0, 120_000]]), 6, 1e3), Options(surrogates=0)
    )
    assert found.matrix[4, 5] > 3
    assert np.isfinite(found.site_score).tolist() == [True] * 4 + [False] * 2
