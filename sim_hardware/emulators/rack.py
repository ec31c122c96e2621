"""An emulated acquisition system and stimulator on one bench, and the rig file for them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sim_hardware.emulators.base import Recorder
from sim_hardware.emulators.bench import Bench
from sim_hardware.emulators.cerebus import CerebusEmulator
from sim_hardware.emulators.cerestim import CereStimEmulator
from sim_hardware.emulators.intan import STEP_UA, IntanEmulator
from sim_hardware.emulators.lsl import LslEmulator
from sim_hardware.emulators.open_ephys import OpenEphysEmulator
from sim_hardware.emulators.pulse_pal import PulsePalEmulator
from sim_hardware.emulators.spikeglx import SpikeGlxEmulator
from sim_hardware.emulators.stimjim import StimjimEmulator
from sim_hardware.tissue import Tissue

RECORDERS: dict[str, Callable[..., Recorder]] = {
    "open-ephys": OpenEphysEmulator,
    "intan": IntanEmulator,
    "blackrock": CerebusEmulator,
    "spikeglx": SpikeGlxEmulator,
    "lsl": LslEmulator,
}
SYNC_LINE = 6

CHANNELS = 16


class Rack:
    """`stimulator` is the name of a system, or None. Further options go to the recorder."""

    def __init__(
        self,
        tissue: Tissue,
        system: str,
        stimulator: str | None,
        folder: Path,
        *,
        heard: Sequence[int] = range(CHANNELS),
        kind: str = "biphasic",
        sync_line: int | None = SYNC_LINE,
        **options: Any,
    ) -> None:
        self.bench = Bench(tissue, heard)
        self.recorder = recorder = RECORDERS[system](self.bench, **options)
        #: Unless it is part of the recorder.
        self.stimulator: PulsePalEmulator | CereStimEmulator | StimjimEmulator | None = None
        assert tissue.positions_um is not None
        self.rig: dict[str, Any] = {
            "name": f"emulated {system}",
            "layout": str(_write_layout(recorder, tissue.positions_um[list(heard)], folder)),
            "acquisition": recorder.section(),
            "limits": {"current": {"electrode_area_um2": 2000}, "light": {"fiber_core_um": 200}},
        }
        if stimulator == "intan":
            self.rig["stimulator"] = {"system": "intan", "step_ua": STEP_UA}
        elif stimulator == "pulse-pal":
            self.stimulator = PulsePalEmulator(self.bench, kind, [1, 7, 13], sync_line)
        elif stimulator == "stimjim":
            self.stimulator = StimjimEmulator(self.bench, [1, 7], sync_line)
        elif stimulator == "cerestim":
            self.stimulator = CereStimEmulator(self.bench, sync_line)
        if self.stimulator:
            self.rig["stimulator"] = self.stimulator.section(recorder.channel_ids())
            self.rig["acquisition"] |= {} if sync_line is None else {"sync_line": sync_line}
        recorder.start()

    @property
    def library_ports(self) -> dict[str, int]:
        """The vendors' libraries that a bridge to this rack must find fakes of."""
        ports = {}
        if isinstance(self.recorder, CerebusEmulator):
            ports["pycbsdk"] = self.recorder.port.number
        if isinstance(self.stimulator, CereStimEmulator):
            ports["cerestim"] = self.stimulator.port.number
        return ports

    def close(self) -> None:
        self.recorder.close()
        if self.stimulator:
            self.stimulator.close()


def _write_layout(recorder: Recorder, positions_um: np.ndarray, folder: Path) -> Path:
    if isinstance(recorder, CerebusEmulator):
        recorder.write_map(path := folder / "array.cmp", positions_um)
        return path
    rows = zip(recorder.channel_ids(), positions_um, strict=True)
    lines = ["channel,x_um,y_um", *(f"{channel},{x:g},{y:g}" for channel, (x, y) in rows)]
    (path := folder / "layout.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path
