"""What a source of frames, with or without a stimulator, must provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from rig.wire import Ack, Command, Description, End, Frame, Marker, Train, TrialOver


class Device(ABC):
    """The server calls these from one thread, and none but `load` may block for long.

    Limits, heartbeats, deadlines, repeated commands and sequence numbers are the server's job.
    """

    @abstractmethod
    def describe(self) -> Description: ...

    @abstractmethod
    def now_tick(self) -> int:
        """The best estimate of the present on the device's clock."""

    @abstractmethod
    def read(self, until_tick: int | None) -> Iterable[Frame | Marker | Description | End]:
        """What has come since the last call. A new description announces a restarted clock.

        `until_tick` is None for a live device. A lockstep device produces the next stretch
        towards it, and stops at the first tick at or after it that it can.
        """

    def load(self, trains: list[Train]) -> Iterable[Frame | Marker | Description | End]:
        """Upload trains beforehand, yielding the frames of the meantime. Raises RigError."""
        raise NotImplementedError("a device that describes `max_loaded` must define `load`")

    def release(self) -> Iterable[Description]:
        """The session is over, or its daemon is gone. If that unloads trains, begin a new stream:
        a daemon that returns will then load them again.
        """
        return ()

    def start(self, command: Command) -> None:
        """Deliver a vetted command at its onset, or not at all if its deadline passes."""
        raise NotImplementedError("a device that describes a stimulator must define `start`")

    def outcome(self) -> Ack | None:
        """The started command's fate, once: when its train is over, or could not begin."""
        return None

    def announce(self, trial: TrialOver) -> None:  # noqa: B027
        """Pass a trial on to other programs. Called if it describes `announces_trials`."""

    def stop(self) -> None:  # noqa: B027
        """Turn every output off and forget any train not yet begun. `outcome` says which."""

    def close(self) -> None:  # noqa: B027
        """Release the hardware."""
