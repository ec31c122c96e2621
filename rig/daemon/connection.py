"""Meeting a device: the greeting, and what must be known before a session can begin."""

import asyncio
import time
from collections.abc import Callable
from pathlib import Path

from rig import wire
from rig.daemon.link import Link
from rig.errors import RigError
from rig.wire.messages import FromDevice


class Connection:
    """Holds what the device sends until `hand_over` names someone to take it."""

    def __init__(self, address: str, keys: Path | None, session: str) -> None:
        self.hello = wire.Hello(session=session)
        self._held: list[FromDevice] = []
        self._receiver: Callable[[FromDevice], None] = self._held.append
        self._has_keys = keys is not None
        self.link = Link(address, keys, lambda message: self._receiver(message))

    async def greet(self, timeout_s: float) -> wire.Description:
        """The description, with `now_tick` at the start of the first frame that will be taken."""
        give_up_at, description, greeted = time.monotonic() + timeout_s, None, False
        while time.monotonic() < give_up_at:
            greeted = greeted or self.link.send(self.hello)
            await asyncio.sleep(0.01)
            while self._held:
                message = self._held[0]
                if isinstance(message, wire.Refusal):
                    raise RigError(f"the device at {self.link.address} refuses: {message.reason}")
                if description and isinstance(message, wire.Frame):
                    return description.model_copy(update={"now_tick": message.start_tick})
                del self._held[0]
                if isinstance(message, wire.Description):
                    description = message
                    if message.lockstep:
                        self.link.limit_rate = False
                        return message
        raise RigError(self._why_not(description, timeout_s))

    async def greet_again(self, timeout_s: float) -> wire.Description:
        """Forget what has been held, and start from the present."""
        self._held.clear()
        return await self.greet(timeout_s)

    def hand_over(self, receiver: Callable[[FromDevice], None]) -> None:
        self._receiver = receiver
        for message in self._held:
            try:
                receiver(message)
            except wire.MalformedMessage as error:
                self.link.reject("malformed", str(error))
        self._held.clear()

    def close(self) -> None:
        self.link.send(wire.Goodbye())
        self.link.close()

    def _why_not(self, description: wire.Description | None, timeout_s: float) -> str:
        address = self.link.address
        if self.link.last_fault:
            return f"the source at {address} is not understood: {self.link.last_fault}"
        if description:
            return f"{description.name} sent no frame in {timeout_s:g} s: is it acquiring?"
        hint = ", with the same keys" if self._has_keys else ""
        return f"no source answered at {address} in {timeout_s:g} s: start its bridge or sim{hint}"
