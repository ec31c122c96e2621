"""The rig file: addresses, layout and safety limits. The lab owns it; no protocol changes it."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from protocols.stimuli import Stimulus
from protocols.strict import ChannelId, Positive, Strict
from rig.config.hardware import AcquisitionSettings, StimulatorSettings, check_pairing
from rig.config.toml import read_toml, validate
from rig.device import DIRTY, DeviceSetup, Faults
from rig.safety.limits import Limits
from rig.safety.watchdog import WatchdogSettings
from rig.wire.sockets import is_loopback

DEFAULT_ADDRESS = "tcp://127.0.0.1:5570"
Port = Annotated[int, Field(ge=0, le=65_535)]
#: The sizes that a simulated rig's limits assume unless its file gives others.
_SIMULATED_SIZES = {"current": {"electrode_area_um2": 2000.0}, "light": {"fiber_core_um": 200.0}}


def _tcp_address(address: str) -> str:
    is_loopback(address)
    return address


class DeviceSettings(Strict):
    """Where a bridge, or a simulated rig started by hand, listens."""

    #: With an `[acquisition]` section and no `[device]`, it is `tcp://127.0.0.1:5570`.
    address: Annotated[str, AfterValidator(_tcp_address)]
    #: The folder that `fcf-rig keys` filled. Any address beyond loopback needs it.
    keys: str | None = None
    #: How long to wait for the device's first answer.
    connect_timeout_s: Annotated[Positive, Field(le=600)] = 5.0

    @model_validator(mode="after")
    def _has_keys_beyond_loopback(self) -> Self:
        if self.keys is None and not is_loopback(self.address):
            raise ValueError(
                f"{self.address} is beyond loopback and needs keys: "
                "run `fcf-rig keys DIR` and set device.keys"
            )
        return self


class SimulatorSettings(Strict):
    """With no `[device]` beside this section, the daemon starts the simulated rig itself."""

    #: The simulated preparation.
    model: str = "utah"
    #: Unset: the protocol's seed.
    seed: Annotated[int, Field(ge=0, lt=2**63)] | None = None
    #: False runs in lockstep with the daemon, as fast as both can go.
    real_time: bool = False
    #: Whether it sends spike times or binned counts.
    frames: Literal["spikes", "counts"] = "spikes"
    #: The length of a frame.
    frame_ms: Annotated[float, Field(ge=1, le=100)] = 5.0
    #: False: stimulation does nothing.
    responsive: bool = True
    #: Arm without an operator. Only a simulator that the daemon itself started is, and never on
    #: `--resume`.
    auto_arm: bool = True
    #: A file in which the stimulator notes each train that it puts out.
    log: str | None = None
    #: True: the faults of a bad day, which `faults` then changes.
    dirty: bool = False
    faults: Faults = Faults()

    @model_validator(mode="before")
    @classmethod
    def _dirty_has_faults(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and fields.get("dirty") is True:
            given = fields.get("faults", {})
            if isinstance(given, dict):
                return fields | {"faults": DIRTY.model_dump() | given}
        return fields


class OperatorSettings(Strict):
    """Both listen on loopback only. Port 0 takes any that is free."""

    #: For `fcf-rig ctl`.
    control_port: Port = 0
    #: For the console's page.
    console_port: Port = 0


class ArraySettings(Strict):
    """Whose record the dose goes into. Unnamed, it is the device's."""

    #: Give each implant or culture its own.
    name: Annotated[str, Field(max_length=200, pattern=r"\S")] | None = None
    #: For records that several accounts or computers share.
    folder: str | None = None

    @property
    def records(self) -> Path | None:
        return Path(self.folder) if self.folder else None


class OtherSourceSettings(Strict):
    """Something else stimulates too. These stand in for what the device does not report of it."""

    #: The electrode that it stimulates.
    site: ChannelId | None = None
    #: What it delivers, with the keys of a protocol's `[stimulus]`.
    stimulus: Stimulus | None = None


class RigSettings(Strict):
    #: Shown to the operator.
    name: Annotated[str, Field(max_length=200)] = ""
    #: The electrodes' positions: a table, a Blackrock `.cmp` or a probeinterface `.json`. Paths
    #: start from the rig file's folder.
    layout: str | None = None
    array: ArraySettings = ArraySettings()
    device: DeviceSettings | None = None
    simulator: SimulatorSettings | None = None
    acquisition: Annotated[AcquisitionSettings, Field(discriminator="system")] | None = None
    stimulator: Annotated[StimulatorSettings, Field(discriminator="system")] | None = None
    limits: Limits = Limits()
    other_source: OtherSourceSettings | None = None
    watchdog: WatchdogSettings = WatchdogSettings()
    operator: OperatorSettings = OperatorSettings()

    @model_validator(mode="before")
    @classmethod
    def _a_bridge_has_an_address(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and fields.get("acquisition") and not fields.get("device"):
            return fields | {"device": {"address": DEFAULT_ADDRESS}}
        return fields

    @model_validator(mode="after")
    def _names_a_source(self) -> Self:
        if self.stimulator and self.acquisition is None:
            raise ValueError("[stimulator] needs an [acquisition] section beside it")
        if self.device is None and self.simulator is None:
            raise ValueError("there is no source: give [acquisition], [device] or [simulator]")
        if self.acquisition and self.simulator:
            raise ValueError("there are two sources: remove [acquisition] or [simulator]")
        if self.acquisition and self.stimulator:
            check_pairing(self.acquisition, self.stimulator)
        return self

    def device_setup(self) -> DeviceSetup:
        where = self.device.model_dump(include={"address", "keys"}) if self.device else {}
        return DeviceSetup(
            **where, limits=self.limits, heartbeat_timeout_s=self.watchdog.heartbeat_timeout_s
        )


def load_rig(path: Path | None) -> RigSettings:
    """Read a rig file. With none, the rig is the simulated one."""
    if path is None:
        return rig_settings({"simulator": {}}, "the simulated rig")
    fields = read_toml(path)
    paths = (None, "layout"), ("array", "folder"), ("device", "keys"), ("simulator", "log")
    for section, key in paths:
        table = fields.get(section) if section else fields
        if isinstance(table, dict) and isinstance(table.get(key), str):
            table[key] = str((path.parent / Path(table[key]).expanduser()).resolve())
    return rig_settings(fields, path)


def rig_settings(fields: dict[str, Any], source: object) -> RigSettings:
    settings = validate(RigSettings, fields, source)
    if settings.device is not None:
        return settings
    limits = settings.limits.model_dump(exclude_none=True)
    for section, sizes in _SIMULATED_SIZES.items():
        limits[section] = sizes | limits[section]
    return settings.model_copy(update={"limits": Limits.model_validate(limits)})
