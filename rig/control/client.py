"""The operator's end of `ctl`. It imports little, because `stop` must be quick."""

import json
from pathlib import Path
from typing import Any

import zmq

from rig.control.directory import Listing, running
from rig.errors import RigError

TIMEOUT_S = 5


def order(action: str, site: str | None = None, session: Path | None = None) -> dict[str, Any]:
    """Send one order to a running daemon, and return its status afterwards."""
    listing = _choose(action, session)
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
    with context.socket(zmq.DEALER) as socket:
        socket.linger = 0
        socket.connect(listing.address)
        socket.send_json({"secret": listing.secret, "action": action, "site": site})
        if not socket.poll(TIMEOUT_S * 1000):
            raise RigError(f"the daemon of {listing.session} did not answer in {TIMEOUT_S} s")
        reply = json.loads(socket.recv())
    if "error" in reply:
        raise RigError(reply["error"])
    return dict(reply["status"])


def _choose(action: str, session: Path | None) -> Listing:
    listings = running()
    if session is not None:
        listings = [listing for listing in listings if Path(listing.session) == session.resolve()]
    if not listings:
        raise RigError(f"no daemon is running {f'in {session}' if session else 'for this account'}")
    real = [listing for listing in listings if listing.is_real]
    # A replay in another window must not stand between the operator and `stop`.
    if len(real) == 1 and action in ("stop", "pause", "disarm"):
        return real[0]
    if len(listings) > 1:
        folders = ", ".join(listing.session for listing in listings)
        raise RigError(f"several daemons are running: choose with --session, from {folders}")
    return listings[0]
