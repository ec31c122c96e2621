import subprocess
import sys

from rig.cli.preloading import importing


def test_an_analysis_starts_without_the_slow_imports_that_it_does_not_need():
    check = (
        "import sys, rig.cli.app, rig.cli.finishing, rig.analysis.sources, rig.methods;"
        "rig.methods.analyses(); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", check], text=True).split()
    slow = {"scipy.stats", "scipy.signal", "scipy.optimize", "rig.daemon.daemon", "matplotlib"}
    assert "protocols.jobs" in loaded and not slow.intersection(loaded)


def test_a_module_is_whole_after_the_block_and_a_missing_one_is_no_error(tmp_path, monkeypatch):
    (tmp_path / "slow_to_load.py").write_text("import time\ntime.sleep(0.05)\nwhole = True\n")
    monkeypatch.syspath_prepend(tmp_path)
    with importing("slow_to_load", "not_installed"):
        pass
    assert sys.modules.pop("slow_to_load").whole
