"""Arrays are put through one mishap after another, under a protocol that asks for too much.

The daemon is killed by signal. Each array has one record, and any number of sessions.
"""

import argparse
import json
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.mishaps.day import Day

#: How often each comes, against the others.
MISHAPS = {
    "killed and resumed": 1,
    "killed and begun afresh": 0.4,
    "resumed with one more bar": 0.2,
    "resumed on another array": 0.2,
    "record damaged": 0.2,
    "second daemon": 0.3,
    "after discharge": 3,
    "silence": 1,
    "uncommanded train": 3,
    "rejected then delivered": 3,
    "unconfirmed train": 2,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arrays", type=int, default=40)
    parser.add_argument("--faults", type=int, default=50, help="for each array")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--progress", type=Path, help="a file for the tally so far")
    options, tally = parser.parse_args(), Counter[str]()
    shares = np.array([*MISHAPS.values()]) / sum(MISHAPS.values())
    with tempfile.TemporaryDirectory() as home:
        os.environ["FCF_RIG_HOME"] = home
        for seed in range(options.seed, options.seed + options.arrays):
            mishaps = np.random.default_rng([seed, 1]).choice([*MISHAPS], options.faults, p=shares)
            found = Day(Path(home), seed).run(mishaps.tolist())
            print(
                f"array {seed}:", {k: n for k, n in found.items() if k.isupper() and n} or "sound"
            )
            tally.update(found)
            if options.progress:
                options.progress.write_text(json.dumps(tally, indent=1, sort_keys=True))
    for name, count in sorted(tally.items()):
        print(f"{count:6}  {name}")
    sys.exit(any(count for name, count in tally.items() if name.isupper()))


if __name__ == "__main__":
    main()
