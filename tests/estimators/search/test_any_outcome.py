import numpy as np
import pytest

from estimators.search import Search

SIDE = 5
SITES = SIDE**2
POSITIONS_UM = 400.0 * np.column_stack(np.divmod(np.arange(SITES), SIDE))


def hill(top=7):
    return 0.1 + 0.9 * np.exp(-(((POSITIONS_UM - POSITIONS_UM[top]) / 450) ** 2).sum(axis=1))


def run(search, means, seed=0, confidence=0.9, most=150, at_once=1, scale=lambda x: x):
    rng, asked = np.random.default_rng(seed), []
    while search.confidence < confidence and len(asked) < most:
        for site in search.ask_round(at_once) if at_once > 1 else [search.ask()]:
            search.tell(site, scale(means[site] * rng.lognormal(0, 0.2) + rng.normal(0, 0.03)))
            asked.append(site)
    return asked


@pytest.mark.parametrize("at_once", [1, 8])
def test_it_climbs_a_hill_in_about_as_many_trials_as_there_are_sites(at_once):
    search = Search(SITES, positions_um=POSITIONS_UM)
    assert len(run(search, hill(), at_once=at_once)) < 2 * SITES
    effect, low, high = search.estimates()
    assert search.leader == effect.argmax() == 7
    assert ((low <= hill()) & (hill() <= high)).mean() > 0.8


def test_the_scale_and_offset_of_responses_change_nothing():
    plain, other = (Search(SITES, positions_um=POSITIONS_UM) for _ in range(2))
    first = run(plain, hill(), most=20, scale=lambda x: x + 1)
    assert run(other, hill(), most=20, scale=lambda x: 4096 * (x + 1))[:20] == first
    shifted = Search(SITES, positions_um=POSITIONS_UM)
    run(shifted, hill(), scale=lambda x: 1e-6 * x - 5e-6)
    assert shifted.leader == 7


def test_its_confidence_counts_the_sites_that_it_never_tried():
    few, many = Search(6), Search(60)
    for search in few, many:
        for site, response in [*enumerate([0.1, 0.2, 0.15, 0.3, 0.1])] + [(5, 1.0)] * 10:
            search.tell(site, response)
    assert few.confidence > 0.97 and many.confidence < 0.4


def test_it_is_right_as_often_as_it_says_when_prior_and_layout_mislead():
    good, stated = [], []
    for seed in range(20):
        means = np.random.default_rng(seed).lognormal(0, 0.8, SITES)
        means /= means.max()
        search = Search(SITES, positions_um=POSITIONS_UM, prior=-means, seed=seed)
        run(search, means, seed, confidence=0.85)
        good.append(means[search.leader] >= 0.9)
        stated.append(search.confidence)
    assert np.mean(good) >= np.mean(stated) - 0.1


def test_a_prior_is_followed_first_and_also_put_to_the_test():
    search = Search(SITES, prior=hill())
    asked = run(search, hill(), most=8, confidence=1)
    assert asked[0] == 7 and hill()[asked].min() < np.median(hill())


def test_asking_ahead_gives_different_sites_and_a_closed_one_never_comes():
    search = Search(10, prior=np.arange(10))
    search.close(9)
    assert len({search.ask() for _ in range(4)}) == 4
    assert sorted(search.ask_round(50)) == list(range(9))
    search.tell(9, 5.0)
    search.tell(2, 1.0)
    assert search.leader == 2


@pytest.mark.parametrize("response", [0.0, 7.0, -3.0])
def test_responses_that_never_differ_break_nothing(response):
    search = Search(5)
    for _ in range(12):
        search.tell(search.ask(), response)
    assert search.trials.all() and 0 <= search.confidence <= 1


def test_there_is_no_cap_at_256_sites():
    search = Search(1024, prior=np.arange(1024))
    search.tell(1000, 1.0)
    assert search.ask() > 256


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: Search(0), "how many there are"),
        (lambda: Search(5000), "1 to 4096"),
        (lambda: Search(3, tolerance=10), "a share"),
        (lambda: Search(3, positions_um=np.zeros((2, 3))), "a row for each"),
        (lambda: Search(2, positions_um=[0, np.nan]), "NaN"),
        (lambda: Search(3, prior=[1, 2]), "each of 3 sites"),
        (lambda: Search(3).tell(-1, 1.0), "use 0 to 2"),
        (lambda: Search(3).tell(0, np.nan), "leave out a failed trial"),
        (lambda: Search(3).ask_round(0), "at least one"),
        (lambda: Search(1).close(0), "the last one"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(ValueError, match=message):
        act()
