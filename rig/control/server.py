"""The daemon's end of `ctl`: JSON requests on loopback, each with the operator's secret."""

import asyncio
import hmac
import json
import secrets
from pathlib import Path
from typing import Any, Protocol, Self

import zmq
import zmq.asyncio

from rig.control.directory import Entry, Listing
from rig.errors import RigError
from rig.store import Header
from rig.wire.sockets import bind

MAX_REQUEST_BYTES = 4096


class Controlled(Protocol):
    """The daemon, as `ctl` needs it."""

    @property
    def header(self) -> Header: ...

    @property
    def path(self) -> Path: ...

    async def obey(self, action: str, site: str | None) -> None: ...

    def status(self) -> dict[str, Any]: ...


class ControlServer:
    def __init__(self, port: int) -> None:
        self._secret = secrets.token_urlsafe(32)
        self._socket = zmq.asyncio.Context.instance().socket(zmq.ROUTER)
        self._socket.maxmsgsize = MAX_REQUEST_BYTES
        self._socket.linger = 200
        try:
            self._address = bind(self._socket, f"tcp://127.0.0.1:{port}")
            self._entry = Entry()
        except RigError:
            self._socket.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._entry.withdraw()
        self._socket.close()

    async def serve(self, daemon: Controlled) -> None:
        device = daemon.header.device
        is_real = device.stimulator is not None and not device.simulated
        session = str(daemon.path.parent.resolve())
        self._entry.publish(Listing(self._address, self._secret, session, is_real))
        async with asyncio.TaskGroup() as replies:
            while True:
                # A ROUTER reads its peers in turn, so a flood from one cannot starve the operator.
                peer, *parts = await self._socket.recv_multipart()
                # A task each, so that an order which waits for the disk never holds up `stop`.
                replies.create_task(self._reply(daemon, peer, parts[-1]))
                await asyncio.sleep(0)

    async def _reply(self, daemon: Controlled, peer: bytes, data: bytes) -> None:
        reply = json.dumps(await self._answer(daemon, data)).encode()
        await self._socket.send_multipart([peer, reply])

    async def _answer(self, daemon: Controlled, data: bytes) -> dict[str, Any]:
        try:
            request = json.loads(data)
            is_operator = hmac.compare_digest(request["secret"], self._secret)
            action, site = str(request["action"]), request.get("site")
        except (ValueError, TypeError, KeyError, RecursionError):
            is_operator = False
        if not is_operator:
            return {"error": "refused: the operator's secret is missing or wrong"}
        try:
            await daemon.obey(action, None if site is None else str(site))
        except RigError as error:
            return {"error": str(error)}
        return {"status": daemon.status()}
