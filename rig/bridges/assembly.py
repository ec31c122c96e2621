"""Builds the bridge that a rig file describes."""

import inspect
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from rig.bridges.acquisition.base import Acquisition
from rig.bridges.acquisition.feed import Feed
from rig.bridges.acquisition.probe import Probe
from rig.bridges.bridge import Bridge
from rig.bridges.delivery import Timing
from rig.bridges.stimulators.base import Stimulator
from rig.config import hardware
from rig.config.lab_code import describe_fault, load_code
from rig.config.rig_file import RigSettings
from rig.errors import RigError

_STIMULATOR_NAMES = {
    "intan": "an RHS stimulator",
    "pulse-pal": "Pulse Pal",
    "cerestim": "a CereStim",
    "stimjim": "Stimjim",
}


def open_bridge(
    rig: RigSettings,
    code: Path | None = None,
    *,
    emulated: bool = False,
    probe: Probe | None = None,
) -> Bridge:
    """Connect to the rig's hardware. `code` is the file of a lab's own stimulator class."""
    acquisition, stimulator = rig.acquisition, rig.stimulator
    if acquisition is None:
        raise RigError(
            "the rig file has no [acquisition] section: see docs/how-to/connect-acquisition.md"
        )
    lab_class = _lab_class(stimulator, code)
    sys.setswitchinterval(0.0005)  # so that reading never keeps a trigger waiting for 5 ms
    source = _acquisition(acquisition, rig.layout)
    source.probe = probe
    feed = Feed(source)
    name = f"{'emulated ' if emulated else ''}{feed.acquisition.name}"
    if stimulator is None:
        return Bridge(feed, name, emulated=emulated)
    stimulator_name = lab_class.__name__ if lab_class else _STIMULATOR_NAMES[stimulator.system]
    try:
        capabilities = stimulator.capabilities(feed.channels)
    except ValueError as error:
        feed.close()
        raise RigError(str(error)) from error
    return Bridge(
        feed,
        f"{name} with {stimulator_name}"[:200],
        open_stimulator=partial(open_stimulator, rig, feed, lab_class),
        capabilities=capabilities,
        timing=Timing(
            has_sync_line=acquisition.sync_line is not None,
            acquisition_latency_s=acquisition.latency_ms / 1000,
            stimulator_latency_s=stimulator.latency_ms / 1000,
            recovery_s=stimulator.recovery_ms / 1000,
            blank_light=stimulator.blank_light,
            patience_s=0.8 * rig.watchdog.ack_timeout_s,
        ),
        emulated=emulated,
    )


def _acquisition(settings: hardware.AcquisitionSettings, layout: str | None) -> Acquisition:
    # Imported on demand: one brings numba with it, and another needs its vendor's package.
    match settings:
        case hardware.OpenEphysSettings():
            from rig.bridges.acquisition.open_ephys import OpenEphys

            return OpenEphys(settings)
        case hardware.IntanSettings():
            from rig.bridges.acquisition.intan import Intan

            return Intan(settings)
        case hardware.SpikeGlxSettings():
            from rig.bridges.acquisition.spikeglx import SpikeGlx

            return SpikeGlx(settings)
        case hardware.LslSettings():
            from rig.bridges.acquisition.lsl import Lsl

            return Lsl(settings)
        case hardware.BlackrockSettings():
            from rig.bridges.acquisition.blackrock import Blackrock
            from rig.recordings import read_positions

            is_map = layout is not None and layout.lower().endswith(".cmp")
            return Blackrock(settings, list(read_positions(layout)) if layout and is_map else None)


def open_stimulator(
    rig: RigSettings, feed: Feed, lab_class: Callable[..., Any] | None = None
) -> Stimulator:
    assert rig.stimulator
    match settings := rig.stimulator:
        case hardware.IntanStimulatorSettings():
            from rig.bridges.stimulators.intan import IntanStimulator

            return IntanStimulator(settings, feed)
        case hardware.PulsePalSettings():
            from rig.bridges.stimulators.pulse_pal import PulsePal

            return PulsePal(settings)
        case hardware.CereStimSettings():
            from rig.bridges.stimulators.cerestim import CereStim

            return CereStim(settings, rig.limits.current)
        case hardware.StimjimSettings():
            from rig.bridges.stimulators.stimjim import Stimjim

            return Stimjim(settings)
        case hardware.CustomSettings():
            assert lab_class
            try:
                return lab_class(**settings.options)
            except Exception as error:
                raise RigError(f"the stimulator did not open: {describe_fault(error)}") from error


def _lab_class(
    settings: hardware.StimulatorSettings | None, code: Path | None
) -> type[Stimulator] | None:
    if not isinstance(settings, hardware.CustomSettings):
        if code:
            raise RigError('--code needs [stimulator] with system = "custom" in the rig file')
        return None
    if code is None:
        raise RigError("a custom stimulator needs the file of its class: give it with --code")
    module = load_code(code)
    classes = [
        each
        for _, each in inspect.getmembers(module, inspect.isclass)
        if issubclass(each, Stimulator) and each.__module__ == getattr(module, "__name__", None)
    ]
    if len(classes) != 1:
        raise RigError(
            f"{code} must define one class derived from rig.bridges.Stimulator, not {len(classes)}"
        )
    if settings.max_loaded and classes[0].load is Stimulator.load:
        raise RigError(f"the rig file sets max_loaded, but the class in {code} has no load method")
    return classes[0]
