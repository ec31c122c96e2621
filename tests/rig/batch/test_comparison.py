import numpy as np
import pytest
from scipy import stats

from rig.batch.comparison import Session, SessionComparison
from rig.batch.measures import read_measures
from rig.batch.page import joint_page
from rig.batch.sections import predictor_rows
from rig.errors import RigError
from rig.report.files import write_page


def session(name, scores, modularity=None, **predictors):
    ranking = sorted(scores.items(), key=lambda item: -item[1])
    summary = {
        "estimator": "fcf",
        "channels": list(scores),
        "ranking": [{"channel": channel, "score": score} for channel, score in ranking],
        "sites": [],
        "predictors": {
            key: {"r": r, "rank_rho": None, "sites": 2} for key, r in predictors.items()
        },
        "modularity": modularity,
        "notices": [],
    }
    return Session(name, f"{name}.csv", summary)


def measures(tmp_path, text, encoding="utf-8"):
    (tmp_path / "measures.csv").write_text(text, encoding)
    return read_measures(tmp_path / "measures.csv")


def test_rankings_are_compared_over_the_channels_that_they_share():
    x, y = np.random.default_rng(0).random((2, 8))
    sessions = [
        session("a", dict(zip("12345678", x, strict=True))),
        session("b", dict(zip("34567890", y, strict=True))),
        session("c", {"1": 3, "2": 2, "3": 1}),
        session("d", {}),
    ]
    found = SessionComparison("", sessions, {}, None)
    assert found.pair_stability == pytest.approx([stats.spearmanr(x[2:], y[:6]).statistic])
    assert "across 2 sessions" in joint_page(found, []).opening.headline


def test_plates_are_compared_within_their_wells():
    def plate(name, order):
        wells = {
            well: session(well, {f"{well}_{n}": level + x for n, x in enumerate(order)}).summary
            for well, level in (("A1", 0), ("A2", 10), ("A3", 20))
        }
        scores = {row["channel"]: row["score"] for own in wells.values() for row in own["ranking"]}
        return Session(name, name, session(name, scores).summary | {"wells": wells})

    found = SessionComparison("", [plate("a", [1, 2, 3]), plate("b", [3, 2, 1])], {}, None)
    assert found.pair_stability == pytest.approx([-1])


def test_predictors_are_averaged_over_the_sessions_that_scored_them():
    sessions = [
        session("a", {}, fcf=0.2, var=0.4),
        session("b", {}, fcf=0.4, var=None),
        session("c", {}, fcf=0.3, var=0.6),
    ]
    rows = predictor_rows(SessionComparison("", sessions, {}, None))
    assert [(row["predictor"], row["sessions"], row["best_in"]) for row in rows] == [
        ("var", 2, 2),
        ("fcf", 3, 1),
    ]
    assert [row["r"] for row in rows] == pytest.approx([0.5, 0.3])


def test_a_given_partition_is_never_mixed_with_found_communities():
    sessions = [session("a", {}, 0.5), session("b", {}, 0.6)]
    sessions[0].summary["modules"] = {"partition": {"modularity": 0.1}}
    np.testing.assert_array_equal(
        SessionComparison("", sessions, {}, None).modularity, [0.1, np.nan]
    )


def test_measures_meet_their_sessions_whatever_the_order(tmp_path):
    text = "Notes;Session;<b>hit</b> rate\nok;Day3;0,3\n;data/day1.csv;0,1\n;day2;0,2\n"
    text += ";day4;0,4\n;day5;\n;day9;0,9\n"
    scores = dict(zip("abcde", range(5), strict=True))
    sessions = [session(f"day{day}", scores, 1 - day / 10, fcf=0.5) for day in range(1, 7)]
    found = SessionComparison("", sessions, {}, measures(tmp_path, text, "utf-16"))
    assert found.associations[0][:3] == ("<b>hit</b> rate", 4, pytest.approx(-1))
    write_page(joint_page(found, []), tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<b>hit" not in page and "holds across 6 sessions" in page
    assert "No row in measures.csv: day6" in page and "no results: day9" in page
    assert "day1,0.9,<b>hit</b> rate,0.1" in (
        (tmp_path / "tables/modularity-by-session.csv").read_text("utf-8")
    )


def test_dates_and_row_numbers_are_no_measures(tmp_path):
    found = measures(tmp_path, ",session,Date,score\n0,007,01.03.2024,1\n1,8,02.03.2024,2\n")
    assert list(found.columns) == ["score"] and found.rows_of(["8", "007"]) == {"007": 0, "8": 1}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("animal,score\na,1\n", "needs a column called session"),
        ("session,score\na,1\na,2\n", "two rows for a"),
        ("session,score\na,1\na.csv,2\n", "two rows for a"),
        ("session,score,score\na,1,2\n", "two columns score"),
        ("session,score\na,1\nb,good\n", "line 3"),
        ("session,score\n1,good\n", "numbers"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, words):
    with pytest.raises(RigError, match=words):
        measures(tmp_path, text).require_any(["a"])
