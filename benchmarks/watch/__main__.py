"""Sessions in closed loop with the watch alone: a rest, then a train every 4 to 6 s.

Now and then a session is forked, and in the fork something goes wrong. The plain rule is the one
to beat: the array's mean over 0.5 s, above 20 Hz and 5 times its rest.
"""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.watch.session import Session
from benchmarks.watch.subjects import Playback, Subject, described, simulated
from rig.recordings import ReadOptions, read_recording
from sim_hardware.families import FAMILIES

RECORDINGS = {
    "cortex-plate/spikes.csv": {},
    "retina/spikes.csv": {},
    "organoid-stim/spikes.csv": {},
    "formats/CS056P07R-MEME1.nex": {},
    "formats/A8604-211122.nwb": {},
    "formats/kilosort": {"sample_rate_hz": 30_000},
    "formats/axion_spike_list.csv.gz": {},
}
RESTS_S = 600, 120, 20


def playbacks(path: Path, options: dict) -> Iterator[tuple[Subject, float, float]]:
    """The recording once for each length of rest that leaves some of it to watch."""
    recording = read_recording(path, ReadOptions(**options))
    spikes, length_s = recording.spikes, recording.spikes.observed_s
    for rest_s in (each for each in RESTS_S if 1.25 * each < length_s):
        device = described(spikes.n_channels, recording.positions_um)
        subject = Subject(device, np.random.default_rng(rest_s), Playback(spikes))
        yield subject, rest_s, length_s - rest_s - 12


def show(name: str, tally: Counter[str]) -> None:
    kinds = {kind: tally[kind] for kind in ("discharge", "artefact", "silence") if tally[kind]}
    print(
        f"{name}: {tally['seconds'] / 3600:.2f} h, false alarms {tally['alarms']} {kinds or ''}"
        f"(plain rule {tally['plain alarms']}), held {tally['held'] / tally['trains']:.1%}, "
        f"warned rests {tally['warned rests']}/{tally['sessions']}\n"
        f"  discharges stopped {tally['stopped']}/{tally['discharges']} "
        f"(plain rule {tally['plain stopped']}), "
        f"wide ones {tally['wide stopped']}/{tally['wide discharges']} "
        f"({tally['wide plain stopped']}), trains into one {tally['trains into one']}\n"
        f"  silences stopped {tally['silences stopped']}/{tally['silences']}, "
        f"blind trains {tally['blind trains']}\n"
        f"  resumptions refused: the same array {tally['same refused']}/{tally['resumptions']}, "
        f"another {tally['other refused']}/{tally['resumptions']}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="*", default=[*FAMILIES, "utah"])
    parser.add_argument("--sessions", type=int, default=25, help="of each family")
    parser.add_argument("--minutes", type=float, default=50, help="of trains in each")
    parser.add_argument("--discharges", type=int, default=20, help="in each")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--data", type=Path, help="a folder with the public recordings")
    parser.add_argument("--recordings", nargs="*", type=Path, default=[], help="any others")
    parser.add_argument("--verbose", action="store_true", help="print each false alarm")
    options = parser.parse_args()
    groups = {
        name: [(options.data / name, RECORDINGS[name])] for name in RECORDINGS if options.data
    }
    for name, files in (groups | {"others": [(each, {}) for each in options.recordings]}).items():
        by_rest: defaultdict[float, Counter[str]] = defaultdict(Counter)
        for path, reading in files:
            for subject, rest_s, seconds in playbacks(path, reading):
                discharges = options.discharges if len(subject.device.channels) >= 4 else 0
                label = f"{path.name}, {rest_s} s rest" if options.verbose else None
                by_rest[rest_s].update(Session(subject, rest_s, label).conduct(seconds, discharges))
        for rest_s, tally in by_rest.items():
            show(f"{name}, {rest_s} s rest", tally)
    for family in options.families:
        tally = Counter[str]()
        for seed in range(options.seed, options.seed + options.sessions):
            rest_s = RESTS_S[seed % len(RESTS_S)]
            label = f"{family} {seed}, {rest_s} s rest" if options.verbose else None
            session = Session(simulated(family, seed), rest_s, label)
            session.conduct(60 * options.minutes, options.discharges)
            session.unplug(1.0), session.unplug(0.5), session.resume()
            tally.update(session.tally)
        show(family, tally)


if __name__ == "__main__":
    main()
