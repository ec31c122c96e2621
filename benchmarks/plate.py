"""How often a plate's report claims what is not there.

Each run turns every well of a real plate by its own random time, and adds stimuli that never were.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from protocols.settings import EstimatorSettings, ProtocolSettings
from rig import outputs
from rig.analysis import plate
from rig.recordings import Recording, Stimulation, read_recording
from rig.report.plate import tested_wells

TRIALS, PERIOD_S = 40, 5.0


def null_plate(recording: Recording, random: np.random.Generator) -> Recording:
    spikes = recording.spikes
    wells, well = np.unique(recording.wells, return_inverse=True)
    start, length = spikes.start_tick, spikes.stop_tick - spikes.start_tick
    turns = random.integers(length, size=len(wells))[well[spikes.channel_index]]
    ticks = start + (spikes.ticks - start + turns) % length
    order = np.argsort(ticks, kind="stable")
    turned = replace(spikes, ticks=ticks[order], channel_index=spikes.channel_index[order])
    onsets_s = 1 + PERIOD_S * np.arange(TRIALS) + random.uniform(0, 2, TRIALS)
    onsets = (start + onsets_s * spikes.ticks_per_second).astype(int).tolist()
    stimulations = tuple(Stimulation(onset, onset + 1, None) for onset in onsets)
    return replace(recording, spikes=turned, stimulations=stimulations)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of cortex-plate")
    parser.add_argument("--runs", type=int, default=60)
    arguments = parser.parse_args()
    recording = read_recording(arguments.data / "cortex-plate" / "spikes.csv")
    settings = ProtocolSettings(estimator=EstimatorSettings(surrogates=39, compare=[]))
    claims, across = [], []
    for seed in range(arguments.runs):
        found = outputs.analyze(
            null_plate(recording, np.random.default_rng(seed)), settings, ""
        ).plate
        claims.append(min(tested_wells(found).values()) <= 0.05)
        across.append(found.significant_across)
    print(f"runs in which some well has an effect: {sum(claims)} of {len(claims)}")
    print(f"significant between wells: mean {np.mean(across):.1%}, most {max(across):.1%}")
    print(f"runs that warn of that: {sum(share > plate.MOST_ACROSS for share in across)}")


if __name__ == "__main__":
    main()
