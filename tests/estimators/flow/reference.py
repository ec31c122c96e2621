"""Flow written straight from its definition, one vector at a time, and data with known answers."""

import numpy as np


def reconstruct(x, targets, library, test, lags, neighbors, spread=None):
    points = np.array([x[t - lags] for t in library])
    guesses = []
    for t in test:
        squared = ((points - x[t - lags]) ** 2).sum(axis=1)
        edge = np.sort(squared)[neighbors - 1]
        nearer, tied = squared < edge, squared == edge
        weight = nearer + tied * (neighbors - nearer.sum()) / tied.sum()
        if spread:
            weight = weight * np.exp(-np.sqrt(squared) / spread)
        guesses.append(weight @ targets / weight.sum())
    return np.array(guesses)


def correlation(guess, truth):
    return np.array(
        [
            np.corrcoef(a, b)[0, 1] if np.ptp(a) > 1e-9 and np.ptp(b) > 1e-9 else np.nan
            for a, b in zip(guess.T, truth.T, strict=True)
        ]
    )


def studentized(guess, truth):
    terms = (guess - guess.mean(axis=0)) * (truth - truth.mean(axis=0))
    defined = np.isfinite(correlation(guess, truth))
    return terms.sum(axis=0) / np.where(defined, np.linalg.norm(terms, axis=0), np.nan)


def vectors_of(valid, reach):
    return np.array([t for t in range(reach, len(valid)) if valid[t - reach : t + 1].all()], int)


def apart_from(vectors, test, reach):
    used = {t - back for t in test for back in range(reach + 1)}
    return np.array([t for t in vectors if used.isdisjoint(range(t - reach, t + 1))], int)


def plain_accuracy(
    activity, dimension=7, delay=1, neighbors=30, test_fraction=0.1, valid=None, variant="paper"
):
    """The correlation whose Fisher z is the flow."""
    activity = np.asarray(activity, float)
    valid = np.ones(len(activity), bool) if valid is None else valid
    lags = np.arange(dimension) * delay
    vectors = vectors_of(valid, lags[-1])
    test = vectors[len(vectors) - int(len(vectors) * test_fraction) :]
    library = apart_from(vectors, test, lags[-1])
    if len(test) < 3 or len(library) <= neighbors:
        return np.full((activity.shape[1],) * 2, np.nan)
    rows = []
    for x in activity.T:
        spread = x[valid].std() if variant == "authors" else None
        by_lag = [
            correlation(
                reconstruct(x, activity[library - lag], library, test, lags, neighbors, spread),
                activity[test - lag],
            )
            for lag in (lags if variant == "authors" else [0])
        ]
        rows.append(np.mean(by_lag, axis=0))
    return np.array(rows)


def plain_lagged_accuracy(activity, dimension, neighbors, lag, blocks, valid):
    activity = np.asarray(activity, float)
    lags, reach = np.arange(dimension), max(dimension - 1, lag)
    vectors = vectors_of(valid, reach)
    rows = []
    for x in activity.T:
        guesses, truths = [], []
        for test in np.array_split(vectors, blocks):
            library = apart_from(vectors, test, reach)
            guess = reconstruct(x, activity[library - lag], library, test, lags, neighbors)
            guesses.append(guess - guess.mean(axis=0))
            truths.append(activity[test - lag] - activity[test - lag].mean(axis=0))
        rows.append(correlation(np.vstack(guesses), np.vstack(truths)))
    return np.array(rows)


def driven_maps(n_bins, seed):
    """Chaotic logistic maps: channel 0 drives channel 1, and channel 2 runs alone."""
    state = np.random.default_rng(seed).uniform(0.2, 0.8, 3)
    series = np.empty((n_bins, 3))
    for t in range(n_bins):
        state = state * (np.array([3.9, 3.7, 3.95]) * (1 - state) - [0, 0.25 * state[0], 0])
        series[t] = state
    return series


def driven_counts(n_bins, seed, delay=2):
    """Counts: channel 0 raises channel 1's rate `delay` bins later, and channel 2 runs alone."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(1.0, (n_bins, 3))
    counts[delay:, 1] = rng.poisson(0.2 + 2.0 * counts[:-delay, 0])
    return counts
