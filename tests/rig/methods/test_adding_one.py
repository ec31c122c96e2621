"""The worked example, added to a copy of the package as the manual says."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

from tests.rig.report.experiments import ReadPage

ROOT = Path(__file__).resolve().parents[3]
PROTOCOL = """
protocol = "predict-and-test"
rest = { duration_s = 20, refresh_s = 10 }
estimator = { name = "rate", surrogates = 0, compare = ["correlation"] }
effects.swaps = 0
stimulus = { kind = "biphasic", amplitude_ua = 15 }
timing = { period_s = 1.5, jitter_s = 0.2 }
trials = { top_sites = 1, control_sites = 0, per_site = 3, shams = 0 }
"""


def test_one_folder_and_one_line_add_a_live_predictor_and_its_section(tmp_path):
    shutil.copytree(ROOT / "rig", tmp_path / "rig")
    shutil.copytree(ROOT / "examples/rate", tmp_path / "rig/methods/rate")
    listing = tmp_path / "rig/methods/__init__.py"
    text = listing.read_text("utf-8").replace("METHODS = (\n", 'METHODS = (\n    "rate",\n')
    listing.write_text(text, "utf-8")
    (tmp_path / "protocol.toml").write_text(PROTOCOL, "utf-8")
    for arguments in ("check protocol.toml", "run protocol.toml --no-console --out out"):
        subprocess.run([sys.executable, "-m", "rig", *arguments.split()], cwd=tmp_path, check=True)
    summary = json.loads((tmp_path / "out/summary.json").read_text("utf-8"))
    assert summary["estimator"] == "rate" and summary["predicted_first"]
    assert summary["sites"][0]["channel"] == summary["ranking"][0]["channel"]
    page = ReadPage(tmp_path / "out")
    assert "Firing rate" in page.headings and "Sites were ranked by firing rate" in page.text
