import csv
import io

import matplotlib
import numpy as np
import pytest

from rig.report.content import Figure, Opening, Page, Section, Table, build_sections
from rig.report.drawing import Panels, as_svg
from rig.report.files import write_page
from rig.report.spreadsheet import csv_bytes


def page(*blocks):
    return Page("title", Opening("headline"), [Section("section", blocks)])


def cell(value):
    written = csv_bytes([{"value": value, "other": 1}]).decode("utf-8-sig")
    return next(csv.DictReader(io.StringIO(written, newline="")))["value"]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (-0.25, "-0.25"),
        (np.float32(-0.5), "-0.5"),
        (-1e-9, "-1e-09"),
        (np.int64(-3), "-3"),
        ("-3", "-3"),
        (np.nan, ""),
        (-np.inf, ""),
        (None, ""),
        ("A1-2", "A1-2"),
        ('µ, "quoted"', 'µ, "quoted"'),
        ("=1+1", "'=1+1"),
        ("-1+1", "'-1+1"),
        ("+1", "'+1"),
        ("@A1", "'@A1"),
        ("  =1", "'  =1"),
        ("\uff1d1", "'\uff1d1"),
        ("a;=1", "a;'=1"),
        ("a\t=1", "a\t'=1"),
        ("a\r\n=1", "a\n'=1"),
    ],
)
def test_formulas_become_text_and_numbers_stay_numbers(value, expected):
    assert cell(value) == expected


def test_a_rebuild_removes_its_own_stale_files_and_no_others(tmp_path):
    kept = Table("kept", "", [{"a": 1}])
    write_page(page(kept, Table("old", "", [{"a": 1}]), Figure("old", "", "", "<svg/>")), tmp_path)
    theirs = [tmp_path / "figures" / "mine.svg", tmp_path / "session.sqlite"]
    for path in theirs:
        path.touch()
    with (tmp_path / ".report-files").open("a") as manifest:
        manifest.write("session.sqlite\ntables/../session.sqlite\n")

    write_page(page(kept), tmp_path)
    assert sorted(path.name for path in tmp_path.glob("*/*")) == ["kept.csv", "mine.svg"]
    assert all(path.exists() for path in theirs)


@pytest.mark.parametrize("names", [["../up"], ["twice", "twice"]])
def test_a_file_name_must_be_plain_and_new(tmp_path, names):
    with pytest.raises(ValueError, match="must be a new name"):
        write_page(page(*(Figure(name, "", "", "") for name in names)), tmp_path)


def test_a_failing_section_is_reported_and_costs_no_other():
    def burst_graph(_):
        raise ValueError("no bursts")

    builders = [burst_graph, lambda _: None, lambda subject: Section(subject, [])]
    with pytest.warns(RuntimeWarning, match="no bursts"):
        failed, sound = build_sections(builders, "Sound")
    assert (failed.title, sound.title) == ("Burst graph", "Sound")
    assert "could not be made (ValueError: no bursts)" in failed.blocks[0]


def test_a_figure_is_the_same_whatever_the_users_own_style():
    @as_svg
    def draw():
        panels = Panels()
        panels.panel(title="$x$").plot([0, 1])
        return panels

    plain = draw()
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        assert draw() == plain
        assert matplotlib.rcParams["axes.facecolor"] == "black"
    assert ">$x$<" in plain
