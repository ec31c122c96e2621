"""What `demo`, `run` and `replay` have in common: a folder, a source, displays and outputs."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from protocols.observe import Observe, ObserveSettings, RecordingSettings
from protocols.settings import ProtocolSettings
from rig import methods
from rig.analysis.offline import pulse_ms, require_rest, rest_span
from rig.bridges.bench.record import bench_notice
from rig.cli.finishing import finish
from rig.cli.screen import plain, screen
from rig.cli.terminal import Terminal
from rig.config.protocol_file import Experiment
from rig.config.rig_file import RigSettings, SimulatorSettings, rig_settings
from rig.daemon.daemon import Companion
from rig.daemon.session import Plan, Source, run_session
from rig.device import DeviceSetup
from rig.device.process import Child, launch, serve_in_thread
from rig.errors import RigError
from rig.outputs import session_results
from rig.recordings import Recording
from rig.replay.device import RecordingDevice


def run_on_rig(
    experiment: Experiment,
    rig: RigSettings,
    folder: Path,
    *,
    console: bool,
    speed: float | None,
    resume: bool = False,
) -> None:
    with ExitStack() as stack:
        auto_arm = False
        if rig.device:
            address, keys = rig.device.address, rig.device.keys
            source = Source(
                lambda: address, Path(keys) if keys else None, rig.device.connect_timeout_s
            )
        else:
            assert rig.simulator
            auto_arm = rig.simulator.auto_arm and not resume
            child = stack.enter_context(simulator(rig, rig.simulator, experiment.settings.seed))
            source = Source(
                child.wait_for_address, has_died=lambda: child.process.poll() is not None
            )
        unattended = auto_arm and not console
        plan = Plan(experiment, rig, source, folder, resume, auto_arm, unattended, speed)
        if hasattr(experiment.settings, "stimulus") and (notice := bench_notice(rig)):
            screen.print(plain(f"Note: {notice}.", "yellow"), soft_wrap=True)
            plan = replace(plan, notices=[notice])
        conduct(plan, console, stack)


def replay_recording(
    recording: Recording,
    path: Path,
    settings: ProtocolSettings,
    folder: Path,
    *,
    console: bool,
    speed: float | None,
) -> None:
    require_rest(recording, settings)
    experiment = Experiment(Observe, _observing(recording, settings, speed))
    with ExitStack() as stack:
        device = RecordingDevice(recording, f"a replay of {path.resolve().name}")
        address, thread = stack.enter_context(serve_in_thread(device, DeviceSetup()))
        source = Source(lambda: address, has_died=lambda: not thread.is_alive())
        rig = rig_settings({"device": {"address": address}}, "replay")
        conduct(
            Plan(experiment, rig, source, folder, speed=speed, notices=recording.notices),
            console,
            stack,
        )


@contextmanager
def simulator(rig: RigSettings, settings: SimulatorSettings, seed: int) -> Iterator[Child]:
    options = settings.model_dump() | ({"seed": seed} if settings.seed is None else {})
    with launch("sim_hardware", rig.device_setup(), options) as child:
        yield child


def conduct(plan: Plan, console: bool, source: ExitStack) -> None:
    """Run the session, release its source, and write and show its results."""
    if plan.speed is not None and not math.isfinite(plan.speed):
        raise RigError("--speed must be a number: 0 is as fast as it goes")
    with source, Terminal() as terminal:
        companions: list[Companion] = [terminal.follow]
        if console:
            from rig.console import Console

            page = source.enter_context(Console(plan.rig.operator.console_port, methods.panels()))
            companions.append(page.serve)
            terminal.say(f"Console: {page.url}")
        ending = run_session(replace(plan, companions=companions))
    if ending.status == "failed":
        with suppress(RigError, OSError):  # the first failure is the one to tell
            finish(partial(session_results, plan.folder), plan.folder, quietly=True)
        raise RigError(f"{ending.reason}; the session so far is in {plan.folder}")
    finish(partial(session_results, plan.folder), plan.folder)


def _observing(
    recording: Recording, settings: ProtocolSettings, speed: float | None
) -> ObserveSettings:
    spikes, (start_tick, stop_tick) = recording.spikes, rest_span(recording)
    # About once a second to someone watching; unwatched, thirty times in all.
    refresh_s = speed or (stop_tick - start_tick) / spikes.ticks_per_second / 30
    refresh_s = settings.rest.refresh_s or min(max(refresh_s, 1.0), 86_400.0)
    fields = settings.model_dump()
    fields["protocol"] = "observe"
    fields["rest"] |= {"refresh_s": refresh_s, "until_stability": None, "until_repeatability": None}
    fields["recording"] = RecordingSettings(
        stop_tick=spikes.stop_tick,
        rest_start_tick=int(start_tick),
        rest_stop_tick=int(stop_tick),
        pulse_ms=pulse_ms(recording),
    )
    return ObserveSettings.model_validate(fields)
