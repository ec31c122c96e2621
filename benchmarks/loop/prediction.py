"""The demo over several seeds: how long it takes, and how well FCF predicted the effects."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from sim_hardware.tissue import build_tissue


def measure(seed: int, folder: Path) -> list[float]:
    began = time.monotonic()
    command = ["-m", "rig", "demo", "--no-console", "--seed", str(seed), "--out", str(folder)]
    subprocess.run([sys.executable, *command], check=True, stdout=subprocess.DEVNULL)
    took_s = time.monotonic() - began
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    cluster = build_tissue("utah", seed).cluster_of_channel
    beyond = []
    with np.load(folder / "flow.npz") as flow, np.load(folder / "effects.npz") as effects:
        for site, ks in zip(effects["sites"], effects["ks"].T, strict=True):
            index = summary["channels"].index(site)
            predicted = flow["flow"][:, index]
            others = (cluster != cluster[index]) & np.isfinite(predicted)
            beyond.append(np.corrcoef(predicted[others], ks[others])[0, 1])
    return [took_s, summary["predictors"][summary["estimator"]]["r"], float(np.mean(beyond))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    rows = []
    print("seed  seconds  r, all channels  r, other clusters only")
    for seed in range(parser.parse_args().seeds):
        with tempfile.TemporaryDirectory() as folder:
            rows.append(measure(seed, Path(folder)))
        print("{:4}  {:7.0f}  {:15.2f}  {:22.2f}".format(seed, *rows[-1]), flush=True)
    print("mean  {:7.0f}  {:15.2f}  {:22.2f}".format(*np.mean(rows, axis=0)))


if __name__ == "__main__":
    main()
