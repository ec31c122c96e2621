"""What a bridge needs of a stimulator. A lab's own class derives from this one."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from protocols.stimuli import Stimulus

if TYPE_CHECKING:
    from rig.bridges.acquisition.base import Edge


class Stimulator(ABC):
    """The bridge builds it and calls it on one thread, and only with stimuli that are within
    the limits and on the stimulator's steps. Timing, blanking and acknowledgements are the
    bridge's job.
    """

    def load(self, trains: list[tuple[str, Stimulus]]) -> None:  # noqa: B027
        """Upload every `(site, stimulus)` to come. Called if the rig file sets `max_loaded`."""

    @abstractmethod
    def prepare(self, site: str, stimulus: Stimulus) -> None:
        """Get ready, and put nothing out. An exception rejects the command."""

    @abstractmethod
    def fire(self) -> None:
        """Start the prepared train, and return at once. The hardware must end it by itself.

        After an exception the train counts as delivered, and the rig is disarmed.
        """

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
