"""The manual's commands, settings, examples and links, as they stand in its pages."""

import importlib
import re
import runpy
import shlex
import socket
import subprocess
import sys
import tomllib
from contextlib import chdir
from functools import cache
from pathlib import Path

import pytest
import typer

from docs.tools.reference import PARTS, settings
from docs.tools.reference.python_names import declared
from docs.tools.reference.source import field_comments, own_docstring
from estimators.registry import ESTIMATORS
from rig.cli.app import app
from rig.config.protocol_file import experiment_from, presets
from rig.config.rig_file import RigSettings, rig_settings
from rig.config.toml import changed
from rig.export.details import Details
from tests.rig.support import fcf_rig

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
COMMANDS = typer.main.get_command(app).commands
SECTIONS = [*settings.protocol_sections(), *settings.sections(RigSettings)]
#: Their Python needs a session or a process, which a test of its own supplies.
RUN_ELSEWHERE = {"export-to-nwb.md", "wire.md"}


@cache
def text(path):
    return path.read_text("utf-8")


def blocks(page, *languages):
    return [block for language, block in FENCE.findall(text(page)) if language in languages]


def spans(page):
    """What stands between backticks in the running text."""
    return re.findall(r"`([^`]+)`", FENCE.sub("", text(page)))


def split(line):
    line = line.replace(".venv\\Scripts\\", "").partition(" > ")[0]
    return shlex.split(line, comments=True)


def fenced_commands(page):
    return [split(line) for block in blocks(page, "sh", "bat") for line in block.splitlines()]


def check_fcf_rig(name, *arguments, whole=True):
    """A command in running text may leave out what the command requires."""
    if name == "COMMAND" or (not whole and not arguments):
        assert name in (*COMMANDS, "COMMAND")
        return
    given = COMMANDS[name].make_context(name, list(arguments)).params
    assert given.get("preset") in (None, "NAME", *presets())
    if given.get("changes"):
        experiment_from(changed({"protocol": "observe"}, given["changes"]), name)
    for example in (word for word in arguments if word.startswith("examples/")):
        assert (ROOT / example).is_file()


def check_python(first, *arguments):
    if first != "-m":
        assert (ROOT / first).is_file()
        return
    module, *words = arguments
    if module == "docs.tools.reference":
        assert words[0] in PARTS
    elif module != "venv":
        path = ROOT / module.replace(".", "/")
        path = path / "__main__.py" if path.is_dir() else path.with_suffix(".py")
        for word in filter(re.compile("-*[a-z]").match, words):
            assert re.search(rf'"{word}"|def {word.replace("-", "_")}\(', text(path)), word
        assert "argparse" in text(path) or not words


def check_pip(action, target):
    extras = tomllib.loads(text(ROOT / "pyproject.toml"))["project"]["optional-dependencies"]
    assert action == "install" and target in (".", *(f".[{extra}]" for extra in extras))


def check_make(target):
    assert re.search(rf"^{target}:", text(ROOT / "Makefile"), re.MULTILINE)


def check_dask(name, *arguments):
    command = pytest.importorskip(f"distributed.cli.dask_{name}").main
    command.make_parser(command.context_class(command)).parse_args(list(arguments))
    assert {a for a in arguments if a[0] == "-"} <= {
        flag for each in command.params for flag in each.opts + each.secondary_opts
    }


def check_pytest():
    assert (ROOT / "tests").is_dir()


CHECKS = {
    "fcf-rig": check_fcf_rig,
    "python": check_python,
    "py": check_python,
    "pip": check_pip,
    "make": check_make,
    "dask": check_dask,
    "pytest": check_pytest,
}
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


@every_page
def test_every_command_is_valid(page):
    for language, block in FENCE.findall(text(page)):
        assert language in ("sh", "bat", "toml", "python", "text")
        assert language != "text" or not re.search(r"^(fcf-rig|python|pip) ", block, re.MULTILINE)
    for program, *arguments in fenced_commands(page):
        CHECKS[program](*arguments)
    for span in spans(page):
        program, _, arguments = span.partition(" ")
        if program == "fcf-rig" and arguments and not span.endswith("trials"):
            check_fcf_rig(*split(arguments), whole=False)
        elif program in CHECKS.keys() - {"fcf-rig"} and arguments:
            CHECKS[program](*split(arguments))


@every_page
def test_the_flags_keys_and_files_in_the_text_exist(page):
    flags = {f for c in COMMANDS.values() for p in c.params for f in p.opts + p.secondary_opts}
    keys = {section.path(key) for section in SECTIONS for key in section.model.model_fields}
    sections = {section.name for section in SECTIONS}
    for span in spans(page):
        word = span.split()[0]
        if re.fullmatch(r"--[a-z-]+", word):
            assert word in flags or page.parent.name == "evidence"  # those are a benchmark's
        elif re.fullmatch(r"\[[a-z_.]+\]", word):
            assert word[1:-1] in sections
        elif re.match(r"(rig|estimators|protocols|sim_hardware|examples|tests)/", word):
            assert (ROOT / word).exists() or "rig/methods/rate" in word, word
        elif word.split(".")[0] in sections - {""} and "." in word:
            assert word in keys or word.endswith((".npz", ".cmp", ".key_secret")), word


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(path), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}


@every_page
def test_settings_are_valid(page):
    for fields in map(tomllib.loads, blocks(page, "toml")):
        (experiment_from if "protocol" in fields else rig_settings)(fields, page.name)


def test_the_readme_leads_to_every_page():
    names = [page.relative_to(ROOT).as_posix() for page in PAGES[1:]]
    assert [name for name in names if f"]({name}" not in text(PAGES[0])] == []


def test_the_messages_that_it_explains_are_in_the_code():
    paths = [
        path for top in ("estimators", "protocols", "rig") for path in ROOT.glob(f"{top}/**/*.py")
    ]
    source = "".join(map(text, paths))
    messages = re.findall(r"^\| `(.+?)` \|", text(DOCS / "how-to/troubleshooting.md"), re.MULTILINE)
    assert len(messages) > 10
    assert [message for message in messages if message not in source] == []


def test_it_names_every_preset_estimator_and_section_of_the_report():
    report = "".join(text(path) for path in ROOT.glob("rig/**/*.py") if "batch" not in path.parts)
    sections = set(re.findall(r'\bSection\(\s*"([^"]+)"', report))
    assert len(sections) > 15
    for page, names in {
        "how-to/design-an-experiment.md": [f"`{name}`" for name in presets()],
        "explanation/predictors.md": [f"`{name}`" for name in ESTIMATORS],
        "reference/report.md": sections,
    }.items():
        assert [name for name in names if name not in text(DOCS / page)] == []


def test_every_setting_and_flag_is_explained():
    unexplained = [
        section.path(key)
        for section in [*SECTIONS, *settings.sections(Details)]
        for key in section.keys
        if key not in field_comments(section.model)
    ]
    unexplained += [p.name for c in COMMANDS.values() for p in c.params if not p.help]
    assert unexplained == []


def test_the_reference_gives_the_defaults_and_ranges_of_the_code():
    assert "| `memory_s` | `30` | number, from 5, up to 60 | Longer" in PARTS["protocol-file"]()
    assert "| `step_ua` | required |" in PARTS["rig-file"]()
    assert "One of `high`, `low`." in PARTS["commands"]()
    assert "causal_flow(activity, " in PARTS["python"]()


def test_the_public_names_exist_and_are_explained():
    assert len(declared()) > 10
    for module, names in declared().items():
        for name in names:
            thing = getattr(importlib.import_module(module), name)
            assert own_docstring(thing) or not hasattr(thing, "__qualname__") or name == "Steps", (
                name
            )


def follow(tutorial):
    for program, *arguments in fenced_commands(tutorial):
        if program == "python":
            runpy.run_path(str(ROOT / arguments[0]))
        else:
            fcf_rig(*arguments)


def test_the_simulated_experiment_and_the_check_of_a_first_rig(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tutorial = DOCS / "tutorials/simulated-experiment.md"
    Path("first.toml").write_text(blocks(tutorial, "toml")[0], encoding="utf-8")
    follow(tutorial)
    assert Path("first/report.html").exists()
    names = {}
    exec(blocks(DOCS / "how-to/export-to-nwb.md", "python")[0].replace("day3", "first"), names)
    assert len(names["trials"]) == 48

    tutorial = DOCS / "tutorials/first-day-with-hardware.md"
    Path("rig.toml").write_text(blocks(tutorial, "toml")[0], encoding="utf-8")
    (check,) = [words[1:] for words in fenced_commands(tutorial) if words[1] == "check"]
    assert "within the rig's limits" in fcf_rig(*check)


@pytest.fixture(scope="module")
def after_your_recording(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("recording")):
        follow(DOCS / "tutorials/your-recording.md")
    return folder


def test_your_recording_gives_the_sections_that_the_tutorial_names(after_your_recording):
    report = (after_your_recording / "results/report.html").read_text("utf-8")
    named = re.findall(r"^\d\. \*\*(.+?)\*\*", text(DOCS / "tutorials/your-recording.md"), re.M)
    assert len(named) == 4
    assert [title for title in named if f">{title}</h2>" not in report] == []


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page.name not in RUN_ELSEWHERE],
    ids=lambda page: page.stem,
)
def test_python_examples_run(page, after_your_recording, monkeypatch):
    monkeypatch.chdir(after_your_recording)
    for block in blocks(page, "python"):
        exec(block, {})


def test_a_source_written_from_the_wire_page_is_understood(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    code = blocks(DOCS / "reference/wire.md", "python")[0].replace("5570", str(port))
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
