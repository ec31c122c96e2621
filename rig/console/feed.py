"""Keeps browsers up to date. Each asks for its next update, so a slow one is simply sent less."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from aiohttp import WSMsgType, web
from pydantic import BaseModel, NonNegativeInt

from rig.config.lab_code import describe_fault
from rig.console.background import Background
from rig.console.encoding import encode
from rig.console.panels import Panel
from rig.console.raster import MAX_BLOCKS
from rig.console.scene import Scene
from rig.daemon.daemon import Daemon
from rig.store.chunks import Block

MAX_BROWSERS = 8
_PERIOD_S = 0.1
_PATIENCE_S = 5.0
_LAST_SCORES_S = 1.5
_FAREWELL_S = 0.3
_MAX_COMPLAINTS = 20


class _Ask(BaseModel):
    channel: NonNegativeInt | None = None
    site: NonNegativeInt | None = None


@dataclass(eq=False)
class _Browser:
    socket: web.WebSocketResponse
    ask: _Ask = field(default_factory=_Ask)
    blocks: deque[Block] = field(default_factory=lambda: deque(maxlen=MAX_BLOCKS))
    sent: dict[str, bytes] = field(default_factory=dict)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class Feed:
    def __init__(self, daemon: Daemon, panels: dict[str, Panel]) -> None:
        self._panels = panels
        self.browsers: set[_Browser] = set()
        self._daemon = daemon
        self._complaints: set[str] = set()
        self._background = Background(self._call_worker, self._complain)
        self._computing = asyncio.create_task(self._background.run())

    async def attend(self, socket: web.WebSocketResponse) -> None:
        """Answer a browser until it leaves, falls silent or asks for nonsense."""
        browser, listeners = _Browser(socket), self._daemon.stream.listeners
        self.browsers.add(browser)
        listeners.append(browser.blocks.append)
        try:
            with suppress(TimeoutError, ConnectionError, ValueError):
                while True:
                    async with asyncio.timeout(_PATIENCE_S):
                        message = await socket.receive()
                        if message.type != WSMsgType.TEXT:
                            return
                        browser.ask = self._read_ask(message.data)
                        await self._update(browser)
                    await asyncio.sleep(_PERIOD_S)
        finally:
            self.browsers.discard(browser)
            with suppress(ValueError):  # an ended daemon has cleared its listeners
                listeners.remove(browser.blocks.append)

    async def close(self) -> None:
        """Tell of the ending at once, then give the last trials a moment to be scored."""
        try:
            if self.browsers:
                await self._update_all()
                self._background.finish()
                await asyncio.wait([self._computing], timeout=_LAST_SCORES_S)
                await self._update_all()
        finally:
            self._computing.cancel()
            await asyncio.wait([self._computing])

    def _read_ask(self, text: str) -> _Ask:
        ask = _Ask.model_validate_json(text)
        if max(ask.channel or 0, ask.site or 0) >= len(self._daemon.view.channels):
            raise ValueError("there is no such channel")
        return ask

    async def _update_all(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_FAREWELL_S):
                await asyncio.gather(*map(self._update, self.browsers), return_exceptions=True)

    async def _update(self, browser: _Browser) -> None:
        """Send the status, and the panels that have changed."""
        async with browser.turn:
            ask = browser.ask
            scene = Scene(self._daemon, self._background, browser.blocks, ask.channel, ask.site)
            status, changed = encode(scene.status), {}
            for name, panel in self._panels.items():
                await asyncio.sleep(0)  # a frame waits for one panel at most
                data = self._render(name, panel, scene)
                if data != browser.sent.get(name):
                    changed[name] = data
            panels = b",".join(b'"%b":%b' % (name.encode(), data) for name, data in changed.items())
            browser.sent |= changed
            await browser.socket.send_bytes(b'{"status":%b,"panels":{%b}}' % (status, panels))

    def _render(self, name: str, panel: Panel, scene: Scene) -> bytes:
        try:
            return encode(panel(scene))
        except Exception as error:  # no display is worth an experiment, or the STOP button
            self._complain(f"the console's {name} panel failed: {describe_fault(error)}")
            return b"null"

    async def _call_worker(self, function: Callable[..., Any], *arguments: object) -> Any:
        await self._daemon.journal.flush()
        return await self._daemon.spare_worker.call(function, *arguments)

    def _complain(self, text: str) -> None:
        if text not in self._complaints and len(self._complaints) < _MAX_COMPLAINTS:
            self._complaints.add(text)
            self._daemon.journal.log(text, "warning")
