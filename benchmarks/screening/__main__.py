import argparse

from benchmarks.screening.cost import cost
from benchmarks.screening.recordings import MODELS
from benchmarks.screening.resting import clean, ranking, trust
from benchmarks.screening.stimuli import false_effects, true_effects

_ALL = (clean, ranking, trust, false_effects, true_effects, cost)
MEASURES = {each.__name__.replace("_", "-"): each for each in _ALL}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.screening")
    parser.add_argument("measure", choices=MEASURES)
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    MEASURES[given.measure](given.models, range(given.first_seed, given.first_seed + given.seeds))
