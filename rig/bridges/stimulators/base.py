"""What a bridge needs of a stimulator. A lab's own class derives from this one."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from protocols.stimuli import Stimulus
from rig.errors import RigError

if TYPE_CHECKING:
    from rig.bridges.acquisition.base import Edge


class ComplianceLimit(RigError):
    """Raise it once a train has been fired, if the stimulator ran out of voltage during it."""


class Stimulator(ABC):
    """The bridge builds it and calls it on one thread, and only with stimuli that are within
    the limits and on the stimulator's steps. Timing, blanking and acknowledgements are the
    bridge's job.
    """

    #: If False, `stop` is not called until the train is over, so keep its trains short.
    can_abort = True

    def load(self, trains: list[tuple[str, Stimulus]]) -> None:  # noqa: B027
        """Upload each `(site, stimulus)`, in place of any before. Needs `max_loaded`."""

    def unload(self) -> None:  # noqa: B027
        """The session is over: leave nothing that a key or a cable could trigger."""

    @abstractmethod
    def prepare(self, site: str, stimulus: Stimulus) -> None:
        """Get ready, and put nothing out. An exception rejects the command."""

    @abstractmethod
    def fire(self) -> None:
        """Start the prepared train, and return at once. The hardware must end it by itself.

        After an exception the train counts as delivered, and the rig is disarmed.
        """

    def is_playing(self) -> bool:
        """Asked once the train should be over, and again until it is."""
        return False

    @abstractmethod
    def stop(self) -> None:
        """Turn every output off. Called to cut a train short, and also after each one."""

    def close(self) -> None:  # noqa: B027
        """Release the hardware."""

    def own_line(self, site: str) -> str | None:
        """The line of the recording that shows this site's pulses, if it has one."""
        return None

    def doubt(self, edges: list["Edge"], ticks_per_second: float) -> str | None:
        """Why the edges recorded during the last train do not prove it, if they do not."""
        return None


def sync_doubt(
    edges: list["Edge"], ticks_per_second: float, least_ms: float, most_ms: float
) -> str | None:
    """For a sync output that is high throughout a train."""
    if not edges:
        return None
    lasted_ms = (edges[-1].tick - edges[0].tick) / ticks_per_second * 1000
    slack_ms = 1 + most_ms / 1000
    if len(edges) == 2 and least_ms - slack_ms <= lasted_ms <= most_ms + slack_ms:
        return None
    return (
        f"the sync line changed {len(edges)} times over {lasted_ms:.1f} ms, "
        f"where one pulse of {most_ms:.1f} ms was due"
    )
