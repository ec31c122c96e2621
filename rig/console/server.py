"""Serves the console on loopback: its files, its feed and its controls."""

import asyncio
import errno
import logging
import socket
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, Self

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import BaseModel, ValidationError

from rig.console.access import SUBPROTOCOL, Access
from rig.console.descriptions import describe_plan, describe_rig
from rig.console.encoding import encode
from rig.console.feed import MAX_BROWSERS, Feed
from rig.console.panels import PANELS, Panel
from rig.daemon.daemon import Daemon
from rig.errors import RigError

_MAX_REQUEST_BYTES = 4096
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}

# A stray request must not print a traceback over the terminal, or wait on a frozen one.
_SILENT = logging.Logger(__name__)
_SILENT.addHandler(logging.NullHandler())


class _Order(BaseModel):
    action: Literal["arm", "disarm", "pause", "resume", "bar", "stop"]
    site: str | None = None


class Console:
    """Holds its port from the moment it is made, so a taken one is refused before a session."""

    def __init__(self, port: int, more: Mapping[str, tuple[Panel, Path]] | None = None) -> None:
        """`more` are panels beyond the core's, by name, each with its script."""
        self._files, self._panels = _read_files(Path(__file__).with_name("static")), dict(PANELS)
        for name, (panel, script) in (more or {}).items():
            self._files[f"/panels/{name}.js"] = _TYPES[".js"], script.read_bytes()
            self._panels[name] = panel
        try:
            self._socket = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            cause = "the port is in use" if error.errno == errno.EADDRINUSE else error.strerror
            raise RigError(f"the console cannot listen on 127.0.0.1:{port}: {cause}") from error
        port = self._socket.getsockname()[1]
        self._access = Access(port)
        #: A browser never sends the fragment, so the secret reaches no log and no Referer.
        self.url = f"http://127.0.0.1:{port}/#{self._access.secret}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    async def serve(self, daemon: Daemon) -> None:
        """Runs until it is cancelled, and then tells each page how the session ended."""
        self._daemon, self._feed = daemon, Feed(daemon, self._panels)
        self._description = encode(describe_rig(daemon, list(self._panels)))
        app = web.Application(middlewares=[self._guard], client_max_size=_MAX_REQUEST_BYTES)
        app.add_routes(web.get(path, self._send_file) for path in self._files)
        app.router.add_get("/rig", self._describe)
        app.router.add_get("/plan", self._tell_plan)
        app.router.add_get("/feed", self._attend)
        app.router.add_post("/order", self._obey)
        app.on_response_prepare.append(self._add_headers)
        runner = web.AppRunner(app, access_log=None, logger=_SILENT, shutdown_timeout=0.1)
        try:
            await runner.setup()
            await web.SockSite(runner, self._socket).start()
            await asyncio.Event().wait()
        finally:
            await self._feed.close()
            await runner.cleanup()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if reason := self._access.refusal(request, needs_secret=request.path not in self._files):
            raise web.HTTPForbidden(text=f"refused: {reason}")
        return await handler(request)

    async def _add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(self._access.headers)

    async def _send_file(self, request: web.Request) -> web.Response:
        content_type, body = self._files[request.path]
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    async def _describe(self, request: web.Request) -> web.Response:
        self._require_room()
        return web.Response(body=self._description, content_type="application/json")

    async def _tell_plan(self, request: web.Request) -> web.Response:
        return web.json_response(describe_plan(self._daemon))

    async def _attend(self, request: web.Request) -> web.WebSocketResponse:
        self._require_room()
        feed = web.WebSocketResponse(
            protocols=[SUBPROTOCOL], compress=False, max_msg_size=_MAX_REQUEST_BYTES
        )
        await feed.prepare(request)
        await self._feed.attend(feed)
        if request.transport:
            request.transport.abort()  # a polite close would wait for a stuck browser
        return feed

    async def _obey(self, request: web.Request) -> web.Response:
        try:
            order = _Order.model_validate_json(await request.read())
        except ValidationError:
            raise web.HTTPBadRequest(text="the order cannot be read") from None
        try:
            await self._daemon.obey(order.action, order.site, by="the console")
        except RigError as error:
            if self._daemon.ending is None:
                self._daemon.journal.log(f"refused to the console: {error}", "warning")
            raise web.HTTPConflict(text=str(error)) from None
        return web.Response(status=204)

    def _require_room(self) -> None:
        if len(self._feed.browsers) >= MAX_BROWSERS:
            raise web.HTTPServiceUnavailable(
                text=f"the console is open in {MAX_BROWSERS} pages, which is the limit: close one"
            )


def _read_files(folder: Path) -> dict[str, tuple[str, bytes]]:
    """Read once, so that the event loop never waits for the disk."""
    files = {
        f"/{path.relative_to(folder).as_posix()}": (_TYPES[path.suffix], path.read_bytes())
        for path in folder.rglob("*")
        if path.suffix in _TYPES
    }
    return files | {"/": files["/index.html"]}
