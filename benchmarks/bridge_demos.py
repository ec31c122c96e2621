"""Runs `demo --via` for every bridge, many times, beside a busy loop. It keeps what fails."""

import argparse
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from shutil import rmtree

import psutil

from rig.cli.emulation import BRIDGES
from rig.store import SessionReader

#: Most of a demo is waiting. Its start, its load, its trains and its end are what can fail.
BRIEF = ("rest.duration_s=8", "estimator.name='correlation'", "estimator.bin_ms=10",
         "estimator.surrogates=0", "estimator.compare=[]", "effects.swaps=19",
         "trials.per_site=2", "trials.shams=1")  # fmt: skip
PATIENCE_S = 600


def fault_of(via: str, seed: int, brief: bool, folder: Path, recalled: Counter[str]) -> str | None:
    """A run passes if it ends well, with no alarm, and delivers every train but those that the
    watch on the tissue recalls. Those are added to `recalled`.
    """
    folder.mkdir(parents=True)
    command = [sys.executable, "-m", "rig", "demo", "--via", via, "--no-console"]
    command += ["--seed", str(seed), "--out", str(folder / "out")]
    command += [f"--set={change}" for change in BRIEF if brief]
    with (folder / "output.txt").open("wb") as output:
        try:
            status = subprocess.call(command, stdout=output, stderr=output, timeout=PATIENCE_S)
        except subprocess.TimeoutExpired:
            return f"it did not end in {PATIENCE_S} s"
    if status:
        return (folder / "output.txt").read_text("utf-8").strip().rpartition("\n")[2]
    with SessionReader(folder / "out") as session:
        fates = Counter(trial.status for trial in session.trials() if trial.site)
        log = session.log()
    alarms = [entry.text for entry in log if entry.level == "alarm"]
    recalled[via] += (by_the_watch := sum(" is recalled: " in entry.text for entry in log))
    if not fates["delivered"] or fates.total() - fates["delivered"] > by_the_watch:
        return f"its trains were {dict(fates)}"
    if alarms:
        return alarms[0]
    rmtree(folder)
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--via", nargs="+", default=list(BRIDGES), choices=BRIDGES)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--at-once", type=int, default=1)
    parser.add_argument("--brief", action="store_true", help="8 s of rest and four trains")
    parser.add_argument("--keep", type=Path, help="a new folder for the runs that fail")
    parser.add_argument("--no-loop", action="store_true", help="other work keeps it busy")
    options = parser.parse_args()
    keep = options.keep or Path(tempfile.mkdtemp(prefix="bridge-demos-"))
    failures: Counter[str] = Counter()
    recalled: Counter[str] = Counter()

    def run(via: str, seed: int) -> None:
        began_at, idle_s = time.monotonic(), psutil.cpu_times().idle
        folder = keep / f"{via}-{seed}"
        if fault := fault_of(via, seed, options.brief, folder, recalled):
            failures[via] += 1
        verdict = f"FAILED, see {folder}: {fault}" if fault else "passed"
        took_s = time.monotonic() - began_at
        busy = 1 - (psutil.cpu_times().idle - idle_s) / took_s / psutil.cpu_count()
        load = f"processors {busy:.0%} busy, load {psutil.getloadavg()[0]:.1f}"
        print(f"{via}, seed {seed}, {took_s:.0f} s, {load}: {verdict}", flush=True)

    with ExitStack() as stack:
        if not options.no_loop:
            loop = subprocess.Popen([sys.executable, "-c", "while True: pass"])
            stack.callback(stack.enter_context(loop).kill)
        with ThreadPoolExecutor(options.at_once) as pool:
            seeds = range(options.first_seed, options.first_seed + options.runs)
            runs = [(via, seed) for seed in seeds for via in options.via]
            list(pool.map(run, *zip(*runs, strict=True)))
    for via in options.via:
        passed = f"{options.runs - failures[via]} of {options.runs} passed"
        print(f"{via}: {passed}; the watch recalled {recalled[via]} trains")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
