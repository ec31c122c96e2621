import csv
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from estimators.decay import without_distance
from estimators.spikes import Spikes
from protocols.requests import Conclude
from rig.analysis.results import Results
from rig.outputs import write_report
from rig.report import findings
from tests.rig.report.experiments import (
    ReadPage,
    analysed,
    as_session,
    grid,
    recording,
    settings,
    sham,
    train,
)

HOSTILE = [
    "<script>alert(1)</script>",
    "$\\broken{$",
    '=HYPERLINK("x")',
    "@SUM(A1)",
    '"><img src=x onerror=alert(1)>',
    "{{ 7 * 7 }}",
    "電極\x01\u202e",
    "+cmd|' /C calc'!A0",
    "-2+3",
    "a;=1+1",
    "_" + "long" * 30,
    "../../up",
]


def report(results, folder):
    write_report(results, folder)
    return ReadPage(folder)


def table(folder, name):
    with (folder / "tables" / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def results():
    trials = [train("0"), train("9", role="control"), sham()]
    return as_session(analysed(recording(trials, positions_um=grid()), estimator="granger"))


@pytest.fixture(scope="module")
def folder(results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    write_report(results, folder)
    return folder


def test_a_whole_experiment_has_every_panel(folder):
    assert {"Effects", "Maps", "Prediction", "Distance", "Predictors", "Shams", "Dose"} <= set(
        ReadPage(folder).headings
    )
    assert {"maps", "decay", "predicted-and-measured", "significant-efferents", "residuals"} <= {
        path.stem for path in (folder / "figures").iterdir()
    }


def test_the_page_loads_nothing_and_links_to_every_file_that_was_written(folder):
    tags = ReadPage(folder).tags
    assert all(attributes.get("src", "data:").startswith("data:") for _, attributes in tags)
    links = {attributes["href"] for _, attributes in tags if "href" in attributes}
    written = {path.relative_to(folder).as_posix() for path in folder.glob("*/*")}
    assert {link for link in links if not link.startswith("#")} == written


def test_the_tables_hold_the_results(results, folder):
    best, first = results.sites[0], table(folder, "sites")[0]
    assert first["site"] == "0"
    assert float(first["r_partial"]) == pytest.approx(best.score.r_partial)
    assert float(first["mean_ks_interval_high"]) == pytest.approx(best.overall.interval[1])
    pairs = [row for row in table(folder, "effects") if row["site"] == "0"]
    assert [row["channel"] for row in pairs] == list(results.channels[1:])
    for key, expected in {
        "ks": best.effect.ks,
        "predicted": results.predictions.chosen.matrix[:, 0],
        "rate_change_hz": best.effect.rate_change_hz,
    }.items():
        assert [float(row[key]) for row in pairs] == pytest.approx(expected[1:], abs=1e-6)
    assert float(table(folder, "dose")[0]["used"]) == pytest.approx(40 * 24 * 0.003)


def test_the_nearest_ring_of_the_decay_is_the_mean_over_neighbours(results, folder):
    neighbours = np.linalg.norm(grid()[:, None] - grid(), axis=2) == 400
    nearest = table(folder, "decay")[0]
    assert float(nearest["distance_um"]) == 400
    expected = results.predictions.chosen.matrix[neighbours].mean()
    assert float(nearest["predicted"]) == pytest.approx(expected)


def test_the_drawn_residuals_give_the_partial_r_that_is_stated(results):
    best, distance_um = results.sites[0], findings.distances_um(results, 0)
    pair = findings.predicted(results, 0)[0], findings.measured(results, best)
    residuals = [without_distance(values, distance_um)[1:] for values in pair]
    assert np.corrcoef(residuals)[0, 1] == pytest.approx(best.score.r_partial)


def test_the_methods_give_the_settings_that_were_used(folder):
    text = ReadPage(folder).text
    for fact in (
        "fcf-rig 1.2.3",
        "ranked by Granger, from 60 s of rest",
        "40 stimulation trials at 2 sites and 20 shams, a median of 1 s apart",
        "24 cathodic-first biphasic pulses (15 µA",
        "20 ms bins, in a 200 ms window",
        "199 random swaps",
    ):
        assert fact in text


def test_hostile_names_and_notes_stay_text(tmp_path):
    trials = [train(HOSTILE[0]), train(HOSTILE[1], role=HOSTILE[4]), train(HOSTILE[6])]
    named = replace(recording(trials, positions_um=grid()), channels=tuple(HOSTILE))
    results = as_session(
        analysed(named.noting(HOSTILE[4]), note=f"=1+1\n{HOSTILE[0]}{HOSTILE[5]}"),
        log=HOSTILE,
        conclusion=Conclude(text=HOSTILE[4], details={"trust": HOSTILE[0]}),
    )
    page = report(replace(results, source="bad\udcff<b>"), tmp_path)

    assert all(name in page.text for name in HOSTILE[:6])
    assert not any(tag == "script" or "onerror" in attributes for tag, attributes in page.tags)
    drawn = set()
    for path in (tmp_path / "figures").iterdir():
        elements = list(ElementTree.parse(path).iter())
        assert not any(element.tag.endswith("script") for element in elements)
        drawn |= {element.text for element in elements}
    assert f"Site {HOSTILE[1]}" in drawn
    for path in (tmp_path / "tables").iterdir():
        for cell in (cell for row in table(tmp_path, path.stem) for cell in row.values()):
            assert not cell.startswith(("=", "+", "@"))
            assert not cell.startswith("-") or float(cell) <= 0


def rest_only():
    return analysed(recording(positions_um=grid()))


def no_layout():
    return analysed(recording([train("0")]))


def linear_probe():
    return analysed(recording([train("0")], positions_um=grid(columns=1, pitch_um=50.0)))


def unknown_site():
    return analysed(recording([train(None)], gain=lambda _: 3, positions_um=grid()))


def no_prediction():
    return replace(unknown_site(), predictions=None, predictors={})


def cut_short():
    results = analysed(recording([train("0"), sham()], repeats=1, positions_um=grid()))
    return as_session(results, status="stopped", reason="by the operator")


def no_scorable_trial():
    whole = recording([train("0"), sham()], positions_um=grid())
    return analysed(replace(whole, spikes=whole.spikes.within([(0, 60_000)])))


def no_data():
    none = np.zeros(0, int)
    empty = replace(recording(), spikes=Spikes(none, none, none, none.reshape(0, 2), 12, 1000.0))
    results = Results("source", settings(), empty, empty.spikes.observed, None, False)
    return as_session(results, status="failed", reason="the stream never began")


def dose_response():
    trials = [train("0", 3), train("0", 9), train("0", 15), sham()]
    return analysed(recording(trials, gain=lambda t: 3 * (t.site == "0") * (_amplitude(t) > 5)))


def _amplitude(trial):
    return trial.stimulus["amplitude_ua"] if trial.stimulus else 0


def triggered():
    trigger = {"state": "quiet", "channels": ["4"], "relative_rate": 0.5, "window_ms": 80}
    results = analysed(recording([train("0", triggered=True), sham(triggered=True)]))
    return as_session(results, protocol={"trigger": trigger})


def searched():
    trials = [train("0", role="search"), train("3", role="search"), train("0", role="confirm")]
    details = {"winner": "0", "leader": "0", "trust": {"projection": 0.75, "distance": None}}
    return as_session(analysed(recording(trials)), conclusion=Conclude(text="", details=details))


@pytest.mark.parametrize(
    ("make", "words", "section", "absent"),
    [
        (rest_only, "Nothing was stimulated", "Ranking at rest", "Effects"),
        (no_layout, "There is no layout", "Prediction", "Distance"),
        (linear_probe, "its narrow side is stretched", "Distance", "Shams"),
        (unknown_site, "site is not known", "Time course", "Prediction"),
        (no_prediction, "The rest gave no prediction", "Maps", "Ranking at rest"),
        (cut_short, "cut short (stopped): by the operator", "Dose", "Search"),
        (no_scorable_trial, "No trial was scored", "Effects", "Maps"),
        (no_data, "No site could be ranked", "Data quality", "Dose"),
        (dose_response, "beat chance at 9 µA and at every", "Dose and response", "Dose"),
        (triggered, "over 80 ms on 4 was at most 0.5 times", "Shams", "Dose and response"),
        (searched, "The search gave 40 trains to 2 sites", "Search", "Shams"),
    ],
)
def test_each_kind_of_session_gets_what_it_has_data_for(tmp_path, make, words, section, absent):
    page = report(make(), tmp_path)
    assert words in page.text
    assert section in page.headings
    assert absent not in page.headings
    assert "nan" not in page.text.replace(",", " ").replace(".", " ").split()


def test_importing_the_report_does_not_import_matplotlib():
    check = "import sys, rig.report; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
