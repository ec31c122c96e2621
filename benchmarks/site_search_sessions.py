"""Whole find-site sessions through the daemon, each verified and judged by the long sweep."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.site_search_arrays import add_array_options, chosen_arrays


def succeeds(*arguments: object) -> bool:
    command = [sys.executable, "-m", "rig", *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.DEVNULL, check=False).returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_array_options(parser)
    print("array  trains in all  winner  share of the best effect  verified")
    for array in chosen_arrays(parser.parse_args()):
        with tempfile.TemporaryDirectory() as folder:
            options = "--preset", "find-site", "--no-console", "--seed", array.seed
            if not succeeds("demo", *options, "--out", folder):
                raise SystemExit(f"the session on array {array.seed} failed")
            is_verified = succeeds("replay", folder, "--verify")
            summary = json.loads(Path(folder, "summary.json").read_text("utf-8"))
        found = summary["conclusion"]["details"]
        worth = np.nanmean(array.ks(array.sweep("truth")), axis=0)
        share_of = dict(zip(summary["channels"], worth / worth.max(), strict=True))
        winner, share = found["winner"] or "none", share_of.get(found["winner"], 0)
        print(
            f"{array.seed:5}  {found['trains']:13}  {winner:>6}  {share:24.1%}  {is_verified}",
            flush=True,
        )


if __name__ == "__main__":
    main()
