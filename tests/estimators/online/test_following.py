from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from estimators import intervals
from estimators.following import FOLLOWED, Follower, RestSoFar
from estimators.predictors import rest as rests
from estimators.registry import NotEnoughData, Options, estimate
from estimators.screening import Screening, Stretch
from estimators.screening.running import spliced
from tests.estimators.synthetic_spikes import driven_counts, spikes_from_counts

SPIKES = spikes_from_counts(driven_counts(np.random.default_rng(0), bins=24_000), 20).without(
    [[0, 130], [50_000, 52_000]]
)
TWINS = {"twins": np.array([[3, 4]]), "twin_shares": np.array([[0.5, 0.4]])}
#: As the rest grows: when, and what screening then says. It changes its mind about the past.
VERDICTS = [
    (20_011, Screening()),
    (61_000, Screening(masked=[Stretch(30_000, 31_000, "artefact")])),
    (61_007, Screening(masked=[Stretch(30_500, 33_000, "artefact")], excluded={2: "dead"})),
    (90_000, Screening(masked=[Stretch(0, 1_010, "artefact")], **TWINS)),
    (
        140_000,
        Screening(masked=[Stretch(0, 1_010, "artefact")], erased=np.array([[95_000, 95_100]])),
    ),
    (440_000, Screening(masked=[Stretch(0, 1_010, "artefact")])),
    (480_000, Screening(masked=[Stretch(0, 1_010, "artefact"), Stretch(390_000, 399_000, "")])),
]
STIMULATED = intervals.merge([[70_000, 71_500]])


def follow(follower, stop_tick, screening, read=SPIKES.within):
    follower.take(RestSoFar(read, (0, stop_tick), STIMULATED, screening))
    return follower.estimate(significance=True)


@pytest.mark.parametrize("name", FOLLOWED)
def test_each_refresh_equals_an_analysis_of_the_rest_so_far(name):
    follower = Follower(name, Options(), window_s=600)
    for stop_tick, screening in VERDICTS:
        rest = SPIKES.within((0, stop_tick)).without(STIMULATED)
        offline = estimate(name, rest, Options(), screening=screening)
        for field, live in vars(follow(follower, stop_tick, screening)).items():
            assert_allclose(live, getattr(offline, field), rtol=1e-9, err_msg=field)


@pytest.mark.parametrize("name", ["fcf-online", "onset-projection"])
def test_a_follower_that_starts_late_agrees_in_every_bit_while_the_window_slides(name):
    follower = Follower(name, Options(), window_s=45)
    for verdict in VERDICTS:
        fresh = Follower(name, Options(), window_s=45)
        assert_array_equal(follow(follower, *verdict).matrix, follow(fresh, *verdict).matrix)
        last = follower.parts_before(verdict[0]) - 1
        assert_array_equal(follower.part_score(last), fresh.part_score(last))
    assert np.isfinite(fresh.part_score(last)).all() and np.isnan(fresh.part_score(0)).all()


@pytest.mark.parametrize("name", ["fcf-online", "projection"])
def test_a_refresh_reads_only_what_is_new(name):
    follower, asked = Follower(name, Options(), window_s=600), []
    follow(follower, 100_000, Screening())
    follow(
        follower, 101_000, Screening(), lambda spans: asked.extend(spans) or SPIKES.within(spans)
    )
    assert 900 < intervals.total_ticks(intervals.merge(asked)) < 1100


@pytest.mark.parametrize("name", FOLLOWED)
def test_a_long_rest_is_worked_through_in_pieces(name, monkeypatch):
    rest = SPIKES.within((0, 100_000))
    whole = estimate(name, rest, Options())
    monkeypatch.setattr(rests, "_PIECE_CELLS", 5000)
    monkeypatch.setattr(rests, "MAX_BINNED_CELLS", 5000)
    assert_array_equal(estimate(name, rest, Options()).matrix, whole.matrix)
    with pytest.raises(NotEnoughData, match="too long"):
        estimate("fcf", rest, Options())


def test_older_verdicts_stand_while_they_matter():
    earlier = Screening(
        masked=[Stretch(10, 20, "artefact"), Stretch(95, 110, "drop-out"), Stretch(150, 160, "x")],
        excluded={0: "fell silent", 1: "turned noisy", 2: "runaway"},
        faulty=[Stretch(40, 200, "fell silent", [0]), Stretch(5, 25, "turned noisy", [1])],
    )
    latest = Screening(
        masked=[Stretch(80, 85, "artefact"), Stretch(96, 109, "drop-out"), Stretch(210, 220, "y")],
        excluded={0: "dead", 3: "nearly silent", 4: "nearly silent"},
    )
    found = spliced(earlier, latest, 100, window_start_tick=30, is_active=np.arange(5) != 4)
    assert found.masked == [*earlier.masked[:2], latest.masked[2]]
    assert found.excluded == {0: "fell silent", 4: "nearly silent"}
    longer = replace(latest, masked=[Stretch(96, 130, "drop-out")])
    found = spliced(earlier, longer, 100, 30, np.ones(5, bool))
    assert found.masked_spans.tolist() == [[10, 20], [95, 130]]
