"""Every message of the wire. Ticks are the device's own sample counter, as 64-bit integers."""

from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from protocols.stimuli import Stimulus
from protocols.strict import ChannelId, NonNegative, Strict
from rig.wire.capabilities import Capabilities

MAX_CHANNELS = 4096
MAX_FRAME_TICKS = 2**32
#: How an ack's reason begins in that case. A new key would be malformed to an older daemon.
COMPLIANCE = "compliance limit:"

Tick = Annotated[int, Field(gt=-(2**61), lt=2**61)]
Counter = Annotated[int, Field(ge=0, lt=2**63)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Text = Annotated[str, Field(max_length=2000)]
Position = Annotated[list[float], Field(min_length=2, max_length=2)]


class Hello(Strict):
    """Asks for a description and for the stream."""

    type: Literal["hello"] = "hello"
    session: Name


class Heartbeat(Strict):
    """Keeps the stimulator alive. `armed = False` stops every output at once."""

    type: Literal["heartbeat"] = "heartbeat"
    armed: bool


class Advance(Strict):
    """Lets a lockstep device run until a tick."""

    type: Literal["advance"] = "advance"
    until_tick: Tick


class Train(Strict):
    """A stimulus at a site, as it is loaded beforehand."""

    site: ChannelId
    stimulus: Stimulus


class Load(Strict):
    """Names every train to come, for a device that has `max_loaded`."""

    type: Literal["load"] = "load"
    trains: list[Train] = Field(max_length=MAX_CHANNELS)


class Command(Strict):
    """Start at `onset_tick`, or as soon after as possible, but never after `deadline_tick`."""

    type: Literal["command"] = "command"
    id: Counter
    stream: Name
    site: ChannelId
    stimulus: Stimulus
    onset_tick: Tick
    deadline_tick: Tick


class TrialOver(Strict):
    """A trial that had an onset, for a device that describes `announces_trials`."""

    type: Literal["trial"] = "trial"
    id: Counter
    status: Literal["delivered", "unknown", "sham"]
    onset_tick: Tick
    offset_tick: Tick
    site: ChannelId | None = None
    role: Text = ""
    stimulus: Stimulus | None = None


class Goodbye(Strict):
    type: Literal["goodbye"] = "goodbye"


class LfpStream(Strict):
    """The channels and the sampling of a device's field potential."""

    channels: list[ChannelId] = Field(min_length=1, max_length=MAX_CHANNELS)
    ticks_per_sample: Annotated[float, Field(ge=1, le=MAX_FRAME_TICKS)]


class Lfp(Strict):
    """The LFP samples that fall within a frame, as float32 µV `[sample, channel]`."""

    first_tick: Tick
    samples: bytes

    @classmethod
    def of(cls, first_tick: int, microvolts: np.ndarray) -> Self | None:
        """None if there are no samples."""
        packed = microvolts.astype("<f4").tobytes()
        return cls(first_tick=int(first_tick), samples=packed) if packed else None


class Description(Strict):
    """A device's answer to `hello`: its channels, its clock and its stimulator."""

    type: Literal["description"] = "description"
    name: Name
    #: New whenever the clock or the sequence numbers start again.
    stream: Name
    channels: list[ChannelId] = Field(min_length=1, max_length=MAX_CHANNELS)
    positions_um: list[Position] | None = None
    ticks_per_second: Annotated[float, Field(ge=1e-3, le=1e9)]
    #: The width of a count frame's bins; 1 for spike times.
    bin_ticks: Annotated[int, Field(ge=1, le=MAX_FRAME_TICKS)] = 1
    now_tick: Tick
    lockstep: bool = False
    simulated: bool = False
    stimulator: Capabilities | None = None
    lfp: LfpStream | None = None
    #: None rather than False, which keeps the key from daemons that do not know it.
    announces_trials: Literal[True] | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if len(set(self.channels)) < len(self.channels):
            raise ValueError("two channels share an id")
        if self.lockstep and self.stimulator and not self.simulated:
            raise ValueError("a real stimulator cannot run in lockstep: tissue does not wait")
        if self.positions_um is not None and len(self.positions_um) != len(self.channels):
            raise ValueError("positions_um must hold one position for each channel")
        return self


class _Frame(Strict):
    sequence: Counter = 0
    start_tick: Tick
    stop_tick: Tick

    @model_validator(mode="after")
    def _runs_forward(self) -> Self:
        if self.stop_tick <= self.start_tick:
            raise ValueError("stop_tick must be after start_tick")
        return self


class SpikeFrame(_Frame):
    """Every spike in `[start_tick, stop_tick)`, in any order. An empty frame means silence."""

    type: Literal["spikes"] = "spikes"
    offsets: bytes
    channels: bytes
    lfp: Lfp | None = None

    @classmethod
    def of(
        cls,
        start_tick: int,
        stop_tick: int,
        ticks: ArrayLike,
        indices: ArrayLike,
        lfp: Lfp | None = None,
    ) -> Self:
        """Build one from absolute ticks and channel indices."""
        offsets = np.asarray(ticks, dtype=np.int64) - start_tick
        return cls(
            start_tick=int(start_tick),
            stop_tick=int(stop_tick),
            offsets=offsets.astype("<u4").tobytes(),
            channels=np.asarray(indices).astype("<u2").tobytes(),
            lfp=lfp,
        )


class CountFrame(_Frame):
    """Spike counts `[bin, channel]`, in bins of the description's `bin_ticks`."""

    type: Literal["counts"] = "counts"
    counts: bytes
    lfp: Lfp | None = None

    @classmethod
    def of(
        cls, start_tick: int, stop_tick: int, counts: np.ndarray, lfp: Lfp | None = None
    ) -> Self:
        if counts.size and counts.max() > 65_535:
            raise ValueError(f"a count of {counts.max():,} exceeds the wire's limit of 65,535")
        packed = counts.astype("<u2").tobytes()
        return cls(start_tick=int(start_tick), stop_tick=int(stop_tick), counts=packed, lfp=lfp)


class Gap(_Frame):
    """Time that passed unobserved: blanked on purpose, or lost."""

    type: Literal["gap"] = "gap"
    reason: Literal["blanked", "lost"]


class Marker(Strict):
    """Stimulation that this daemon did not command. Sent before the frames that pass its onset."""

    type: Literal["marker"] = "marker"
    onset_tick: Tick
    offset_tick: Tick
    site: ChannelId | None = None
    sham: bool = False
    triggered: bool = False
    role: Name | None = None
    stimulus: Stimulus | None = None

    @model_validator(mode="after")
    def _runs_forward(self) -> Self:
        if self.offset_tick < self.onset_tick:
            raise ValueError("offset_tick must not be before onset_tick")
        return self


class Ack(Strict):
    """The fate of a command. `rejected` promises that nothing at all was put out."""

    type: Literal["ack"] = "ack"
    id: Counter
    status: Literal["delivered", "rejected", "unknown"]
    onset_tick: Tick | None = None
    onset_uncertainty_s: NonNegative = 0.0
    reason: Text = ""

    @model_validator(mode="after")
    def _delivery_has_an_onset(self) -> Self:
        if self.status == "delivered" and self.onset_tick is None:
            raise ValueError("a delivered command needs its onset_tick")
        return self

    @property
    def hit_compliance(self) -> bool:
        """The stimulator ran out of voltage, so the electrode got less current than was asked."""
        return self.status == "unknown" and self.reason.startswith(COMPLIANCE)


class Loaded(Strict):
    type: Literal["loaded"] = "loaded"
    #: Empty on success.
    error: Text = ""


class Refusal(Strict):
    """The device will not serve this daemon, or cannot go on."""

    type: Literal["refusal"] = "refusal"
    reason: Text


class End(Strict):
    """A recording has no more frames."""

    type: Literal["end"] = "end"


Frame = SpikeFrame | CountFrame | Gap
FromDaemon = Hello | Heartbeat | Advance | Load | Command | TrialOver | Goodbye
FromDevice = Description | Frame | Marker | Ack | Loaded | Refusal | End
