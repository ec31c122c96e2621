"""Serves the console's page on loopback."""

import asyncio
import errno
import secrets
import socket
from typing import Self

from aiohttp import web

from rig.daemon.daemon import Daemon
from rig.errors import RigError


class Console:
    """Holds its port from the moment it is made, so a taken one is refused before a session."""

    def __init__(self, port: int) -> None:
        try:
            self._socket = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            cause = "the port is in use" if error.errno == errno.EADDRINUSE else error.strerror
            raise RigError(f"the console cannot listen on 127.0.0.1:{port}: {cause}") from error
        self._secret = secrets.token_urlsafe(24)
        #: A browser never sends the fragment, so the secret reaches no log and no Referer.
        self.url = f"http://127.0.0.1:{self._socket.getsockname()[1]}/#{self._secret}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    async def serve(self, daemon: Daemon) -> None:
        runner = web.AppRunner(web.Application(), access_log=None)
        await runner.setup()
        try:
            await web.SockSite(runner, self._socket).start()
            await asyncio.Event().wait()
        finally:
            await runner.cleanup()
