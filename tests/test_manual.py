"""The manual's commands, settings, examples and links, as they stand in its pages."""

import importlib.util
import re
import shlex
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import typer

from estimators.spikes import Spikes
from rig.cli.app import app
from rig.config.protocol_file import experiment_from, presets
from rig.config.rig_file import rig_settings
from sim_hardware.tissue import build_tissue
from tests.rig.support import fcf_rig

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: Their Python is part of a module, or needs a process or a file: see the tests below.
FRAGMENTS = {"console.md", "report.md", "wire.md", "nwb.md"}
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(page):
    for block in blocks(page, "sh"):
        for line in block.replace("\\\n", " ").splitlines():
            words = shlex.split(line.partition(" > ")[0], comments=True)
            if words[:1] == ["fcf-rig"]:
                yield words[1:]


@every_page
def test_commands_and_flags_exist(page):
    known = typer.main.get_command(app).commands
    for name, *arguments in commands(page):
        context = known[name].make_context(name, arguments)
        assert context.params.get("preset") in (None, *presets())
    for module in re.findall(r"python -m (benchmarks[\w.]*\w)", page.read_text("utf-8")):
        assert importlib.util.find_spec(module), module


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}


@every_page
def test_settings_are_valid(page):
    for fields in map(tomllib.loads, blocks(page, "toml")):
        if "protocol" in fields:
            experiment_from(fields, page.name)
        elif fields.keys() & {"device", "simulator", "acquisition"}:
            rig_settings(fields, page.name)


@pytest.fixture(scope="module")
def given():
    """The names that the examples take for granted."""
    ticks, channel_index = build_tissue("utah", seed=0).advance(900_000)
    count, observed = np.ones(len(ticks), np.int32), np.array([[0, 900_000]])
    spikes = Spikes(ticks, channel_index, count, observed, 96, 30_000)
    onsets = np.arange(1, 10) * 90_000
    rng, stimuli = np.random.default_rng(0), np.column_stack([onsets, onsets + 3600, 0 * onsets])
    names = {"spikes": spikes, "rest": spikes, "stimuli": stimuli, "time_s": np.arange(0, 20, 0.1)}
    names |= {"microvolts": rng.normal(0, 20, 20_000), "counts": rng.poisson(0.2, (2, 30, 100))}
    return names | {"onset_ticks": onsets, "offset_ticks": onsets + 3600}


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if blocks(p, "python") and p.name not in FRAGMENTS],
    ids=lambda p: p.name,
)
def test_python_examples_run(page, given):
    names = dict(given)
    for block in blocks(page, "python"):
        exec(block, names)
    assert names.keys() - given.keys() - {"__builtins__"}


def test_the_first_experiment(tmp_path, monkeypatch):
    page = ROOT / "docs/first-experiment.md"
    monkeypatch.chdir(tmp_path)
    Path("first.toml").write_text(blocks(page, "toml")[0], encoding="utf-8")
    for arguments in commands(page):
        fcf_rig(*arguments)
    assert Path("first/report.html").exists() and Path("again/flow.npz").exists()
    names = {}
    exec(blocks(ROOT / "docs/nwb.md", "python")[0].replace("day3", "first"), names)
    assert len(names["trials"]) == 48


def test_a_source_written_from_the_wire_page_is_understood(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    code = blocks(ROOT / "docs/wire.md", "python")[0].replace("5570", str(port))
    rig = f'device = {{ address = "tcp://127.0.0.1:{port}", connect_timeout_s = 30 }}'
    (tmp_path / "rig.toml").write_text(rig, encoding="utf-8")
    (tmp_path / "p.toml").write_text(
        'protocol = "observe"\nrest.duration_s = 3\neffects = { window_ms = 20 }\n'
        'estimator = { name = "correlation", bin_ms = 5, compare = [] }',
        encoding="utf-8",
    )
    with subprocess.Popen([sys.executable, "-c", code]) as source:
        try:
            printed = fcf_rig("run", "p.toml", "--rig", "rig.toml", "--out", "out", cwd=tmp_path)
        finally:
            source.kill()
    assert "Best sites by correlation" in printed


def test_the_public_names_exist():
    declared = (ROOT / "docs/estimators.md").read_text("utf-8").partition("| Module | Names |")[2]
    rows = [re.findall(r"`([\w.]+)`", line) for line in declared.splitlines() if "`" in line]
    assert len(rows) > 10
    for module, *names in rows:
        assert [name for name in names if not hasattr(importlib.import_module(module), name)] == []
