"""The emulators' process in `demo --via`: it prints its rig, and lasts until its input closes."""

import json
import os
import signal
import sys
from contextlib import closing
from pathlib import Path

import numpy as np

from sim_hardware.emulators.rack import CHANNELS, Rack
from sim_hardware.tissue import Tissue, build_tissue


def lively_channels(tissue: Tissue) -> list[int]:
    """Channels that fire steadily, at most two to a cluster. In a rest of seconds most others
    would be left out as nearly silent, and there would be nowhere to stimulate.
    """
    counts = []
    for _ in range(10):
        _, indices = tissue.advance(tissue.now_tick + 2 * tissue.ticks_per_second)
        counts.append(np.bincount(indices, minlength=len(tissue.channels)))
    steadiest = np.argsort(-np.percentile(counts, 25, axis=0), kind="stable")
    clusters = tissue.cluster_of_channel[steadiest].tolist()
    spread = [index for n, index in enumerate(steadiest) if clusters[:n].count(clusters[n]) < 2]
    return [int(index) for index in spread[:CHANNELS]]


def main() -> None:
    # Ctrl-C reaches the whole group, but the bridge must stop the outputs first.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    order = json.loads(sys.stdin.readline())["options"]
    system, stimulator, kind = order["system"], order["stimulator"], order["kind"]
    tissue = build_tissue("utah", order["seed"])
    folder, heard = Path(order["folder"]), lively_channels(tissue)
    sys.setswitchinterval(0.0005)  # each device answers at once, whatever the others are doing
    with closing(Rack(tissue, system, stimulator, folder, heard=heard, kind=kind)) as rack:
        environment = {"LSLAPICFG": os.environ["LSLAPICFG"]} if system == "lsl" else {}
        stand_ins = {"library_ports": rack.library_ports, "environment": environment}
        print(json.dumps({"rig": rack.rig, "stand_ins": stand_ins}), flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    main()
