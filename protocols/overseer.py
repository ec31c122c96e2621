"""Something that checks on an experiment as it runs, whichever protocol that follows."""

from typing import Any, Protocol

from protocols.requests import Answer, Job, Note, Phase, Request


class Overseer(Protocol):
    """It says when to check, what to ask and what to tell. The protocol does the asking."""

    due_tick: int

    @property
    def wants_rest(self) -> bool:
        """Whether the trials should pause for another rest."""

    def overhear(self, request: Request[Any], answer: Answer) -> None: ...

    def job(self, now_tick: int) -> Job[Any]: ...

    def take(self, check: Any, now_tick: int) -> Note | None:
        """Given the answer to its job: what the operator should be told, if anything."""

    def begin_another_rest(self) -> Phase:
        """Returns what is left of the phase that it interrupts."""
