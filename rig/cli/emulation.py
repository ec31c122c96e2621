"""`demo --via`: an emulator, a bridge and the daemon, each in its own process."""

import json
from contextlib import ExitStack
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from rig.cli.running import conduct
from rig.config.protocol_file import Experiment
from rig.config.rig_file import rig_settings
from rig.daemon.session import Plan, Source
from rig.device import DeviceSetup
from rig.device.process import launch
from rig.errors import RigError

#: The acquisition system and the source of current that each name stands for.
BRIDGES = {
    "open-ephys": ("open-ephys", "pulse-pal"),
    "intan": ("intan", "intan"),
    "blackrock": ("blackrock", "pulse-pal"),
    "spikeglx": ("spikeglx", "pulse-pal"),
    "lsl": ("lsl", "pulse-pal"),
    "pulse-pal": ("open-ephys", "pulse-pal"),
    "cerestim": ("blackrock", "cerestim"),
    "stimjim": ("open-ephys", "stimjim"),
}
#: No tissue is at stake, and one busy computer plays every part.
_WATCHDOG = {
    "stale_s": 5.0,
    "clock_jump_s": 5.0,
    "ack_timeout_s": 5.0,
    "heartbeat_timeout_s": 5.0,
    "command_lead_s": 0.4,
    "onset_tolerance_s": 1.0,
}


def run_on_emulator(
    experiment: Experiment, via: str, folder: Path, *, console: bool, auto_arm: bool
) -> None:
    if via not in BRIDGES:
        raise RigError(f"no bridge is called {via!r}: choose from {', '.join(BRIDGES)}")
    if via == "lsl" and not find_spec("pylsl"):  # not imported: only the emulator confines it
        raise RigError('this needs pylsl: run pip install ".[lsl]" in the fcf-rig folder')
    stimulus = getattr(experiment.settings, "stimulus", None)
    kind = stimulus.kind if stimulus else "biphasic"
    system, stimulator = BRIDGES[via]
    if via == "cerestim" and kind == "biphasic" and stimulus and not stimulus.interphase_us:
        stimulus = stimulus.model_copy(update={"interphase_us": 53.0})  # the least that it can do
        settings = experiment.settings.model_copy(update={"stimulus": stimulus})
        experiment = replace(experiment, settings=settings)
    with ExitStack() as stack:
        order = {
            "system": system,
            "stimulator": "pulse-pal" if kind == "light" and via == system else stimulator,
            "kind": kind,
            "seed": experiment.settings.seed,
            "folder": stack.enter_context(TemporaryDirectory()),
        }
        emulator = stack.enter_context(launch("sim_hardware.emulators", DeviceSetup(), order))
        assert emulator.process.stdout
        if not (line := emulator.process.stdout.readline()):
            raise RigError("the emulator ended before it was ready")
        wiring = json.loads(line)
        # The emulator wrote the rig's sections, so they lead nowhere but to itself.
        fields = wiring["rig"] | {"device": {"address": "tcp://127.0.0.1:0"}, "watchdog": _WATCHDOG}
        rig = rig_settings(fields, "the emulated rig")
        options = {"rig": rig.model_dump(), "module": "rig.bridges"} | wiring["stand_ins"]
        # Libraries that would look for real hardware must be faked or confined first.
        needs_fakes = any(wiring["stand_ins"].values())
        module = "sim_hardware.emulators.fakes" if needs_fakes else "rig.bridges"
        bridge = stack.enter_context(launch(module, rig.device_setup(), options))
        source = Source(
            bridge.wait_for_address,
            has_died=lambda: any(each.process.poll() is not None for each in (emulator, bridge)),
        )
        notice = (
            f"this session ran on an emulator of {via} with a simulated network, not on hardware"
        )
        unattended = auto_arm and not console
        plan = Plan(
            experiment,
            rig,
            source,
            folder,
            auto_arm=auto_arm,
            unattended=unattended,
            notices=[notice],
        )
        conduct(plan, console, stack)
