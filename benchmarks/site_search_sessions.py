"""Whole find-site sessions through the daemon, each verified and judged by the long sweep."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.site_search_arrays import add_array_options, chosen_arrays
from rig.config.protocol_file import preset_text


def run_session(array_seed: int, run: int) -> tuple[dict[str, Any], bool]:
    """The session's summary, and whether it verifies."""
    protocol = preset_text("find-site").replace("seed = 0", f"seed = {array_seed + 1000 * run}")
    with tempfile.TemporaryDirectory() as folder:

        def fcf_rig(*arguments: str, check: bool) -> bool:
            command = [sys.executable, "-m", "rig", *arguments]
            done = subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=check)
            return done.returncode == 0

        Path(folder, "protocol.toml").write_text(protocol, "utf-8")
        Path(folder, "rig.toml").write_text(f"[simulator]\nseed = {array_seed}", "utf-8")
        options = "--rig", "rig.toml", "--out", "out", "--no-console"
        fcf_rig("run", "protocol.toml", *options, check=True)
        summary = json.loads(Path(folder, "out", "summary.json").read_text("utf-8"))
        return summary, fcf_rig("replay", "out", "--verify", check=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_array_options(parser)
    parser.add_argument("--runs", type=int, nargs="+", default=[0, 1, 2], help="their numbers")
    arguments = parser.parse_args()
    print("array  run  trains in all  leader's share of the best effect  confirmed  verified")
    for array in chosen_arrays(arguments):
        worth = np.nanmean(array.ks(array.sweep("truth")), axis=0)
        for run in arguments.runs:
            summary, is_verified = run_session(array.seed, run)
            found = summary["conclusion"]["details"]
            share = worth[summary["channels"].index(found["leader"])] / worth.max()
            print(
                f"{array.seed:5}  {run:3}  {found['trains']:13}  {share:33.1%}  "
                f"{found['winner'] is not None!s:>9}  {is_verified!s:>8}",
                flush=True,
            )


if __name__ == "__main__":
    main()
