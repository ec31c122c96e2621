"""The emulators' process in `demo --via`: it prints its rig, and lasts until its input closes."""

import json
import signal
import sys
from contextlib import closing
from pathlib import Path

from sim_hardware.emulators.cerebus import CerebusEmulator
from sim_hardware.emulators.rack import Rack
from sim_hardware.tissue import build_tissue


def main() -> None:
    # Ctrl-C reaches the whole group, but the bridge must stop the outputs first.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    order = json.loads(sys.stdin.readline())["options"]
    system, kind = order["system"], order["kind"]
    stimulator = "intan" if (system, kind) == ("intan", "biphasic") else "pulse-pal"
    tissue = build_tissue("utah", order["seed"])
    with closing(Rack(tissue, system, stimulator, Path(order["folder"]), kind=kind)) as rack:
        recorder = rack.recorder
        port = recorder.port.number if isinstance(recorder, CerebusEmulator) else None
        print(json.dumps({"rig": rack.rig, "cerebus_port": port}), flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    main()
