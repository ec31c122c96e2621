"""Results that the spare worker keeps up to date, for as long as a panel is asking for them."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from rig.errors import RigError

T = TypeVar("T")

#: A result that took a second of processor time is left alone for this many.
_REST_FACTOR = 4.0
_SHORTEST_REST_S = 0.5
_WANTED_FOR_S = 2.0
_MAX_RESULTS = 32


@dataclass
class _Result:
    function: Callable[..., Any]
    arguments: tuple[Hashable, ...]
    value: Any = None
    version: object = None
    wanted_version: object = None
    is_tried: bool = False
    asked_at: float = 0.0
    due_at: float = 0.0

    @property
    def is_wanted(self) -> bool:
        is_current = self.is_tried and self.version == self.wanted_version
        return not is_current and time.monotonic() - self.asked_at < _WANTED_FOR_S


class Background:
    def __init__(
        self, call: Callable[..., Awaitable[Any]], complain: Callable[[str], None]
    ) -> None:
        """`call(function, *arguments)` runs a function away from the event loop."""
        self._call, self._complain = call, complain
        self._results: dict[Hashable, _Result] = {}
        self._asked = asyncio.Event()
        self._is_finishing = False

    def latest(self, function: Callable[..., T], *arguments: Hashable, version: object) -> T | None:
        """The newest result, at once. It is computed again when `version` has changed."""
        key = function, arguments
        result = self._results.pop(key, None) or _Result(function, arguments)
        self._results[key] = result
        if len(self._results) > _MAX_RESULTS:
            del self._results[next(iter(self._results))]
        result.wanted_version, result.asked_at = version, time.monotonic()
        self._asked.set()
        value: T | None = result.value
        return value

    def finish(self) -> None:
        """Have `run` compute what is still wanted without resting, and then return."""
        self._is_finishing = True
        self._asked.set()

    async def run(self) -> None:
        while True:
            wanted = [result for result in self._results.values() if result.is_wanted]
            first = min(wanted, key=lambda result: result.due_at, default=None)
            if first and (self._is_finishing or first.due_at <= time.monotonic()):
                await self._refresh(first)
            elif self._is_finishing:
                return
            else:
                self._asked.clear()
                await self._asked.wait()

    async def _refresh(self, result: _Result) -> None:
        result.version, result.is_tried = result.wanted_version, True
        try:
            result.value, cost_s = await self._call(_timed, result.function, *result.arguments)
        except RigError as error:
            result.value, cost_s = None, _SHORTEST_REST_S
            self._complain(f"the console's {result.function.__name__} failed: {error}")
        result.due_at = time.monotonic() + max(_REST_FACTOR * cost_s, _SHORTEST_REST_S)
        # However many results are wanted, the worker stands idle for half of the time.
        with suppress(TimeoutError):
            async with asyncio.timeout(cost_s):
                while not self._is_finishing:
                    self._asked.clear()
                    await self._asked.wait()


def _timed(function: Callable[..., T], *arguments: object) -> tuple[T, float]:
    started_s = time.thread_time()
    return function(*arguments), time.thread_time() - started_s
