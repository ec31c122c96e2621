"""The two ends of the connection, and the rule that only loopback may go without keys."""

import ipaddress
import threading
from pathlib import Path
from urllib.parse import urlsplit

import zmq
import zmq.auth
from zmq.utils import z85

from rig.errors import RigError

#: ZeroMQ hangs up on anything larger, before it is in memory.
_HANG_UP_BYTES = 16 * 2**20


def is_loopback(address: str) -> bool:
    """Whether a `tcp://host:port` address stays on this computer. Raises ValueError on others."""
    parts = urlsplit(address.replace(":*", ":0"))
    if parts.scheme != "tcp" or not parts.hostname or parts.port is None or ";" in address:
        raise ValueError(f"{address!r} is not of the form tcp://127.0.0.1:5570")
    try:
        return ipaddress.ip_address(parts.hostname).is_loopback
    except ValueError:
        return parts.hostname == "localhost"


def make_keys(folder: Path) -> None:
    """Write a CURVE key pair for the daemon and one for the device, for this account only."""
    if folder.exists() and any(folder.iterdir()):
        raise RigError(f"{folder} is not empty: keys are never overwritten")
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o700)
    for end in ("daemon", "device"):
        _, secret_file = zmq.auth.create_certificates(folder, end)
        Path(secret_file).chmod(0o600)


def connect_daemon(context: zmq.Context, address: str, keys: Path | None) -> zmq.Socket:
    _require_keys(address, keys)
    socket = _socket(context, zmq.DEALER)
    # Nothing may queue for an absent device, to be delivered when it comes back.
    socket.immediate = True
    if keys:
        socket.curve_publickey, socket.curve_secretkey = _own_keys(keys, "daemon")
        socket.curve_serverkey = _read_key(keys / "device.key")[0]
    try:
        socket.connect(_numeric(address))
    except zmq.ZMQError as error:
        socket.close()
        raise RigError(f"cannot connect to {address}: {error.strerror}") from error
    return socket


class DeviceSocket:
    """A bound ROUTER which, given keys, admits only the daemon that holds the matching one."""

    def __init__(self, address: str, keys: Path | None) -> None:
        _require_keys(address, keys)
        own_keys = _own_keys(keys, "device") if keys else None
        daemon_key = _read_key(keys / "daemon.key")[0] if keys else None
        self._context = zmq.Context()
        self.socket = _socket(self._context, zmq.ROUTER)
        self.socket.sndhwm = 10_000
        if own_keys and daemon_key:
            requests = self._context.socket(zmq.REP)
            requests.bind("inproc://zeromq.zap.01")
            threading.Thread(target=_admit_only, args=[daemon_key, requests], daemon=True).start()
            self.socket.curve_publickey, self.socket.curve_secretkey = own_keys
            self.socket.curve_server = True
        try:
            self.address = bind(self.socket, address)
        except RigError:
            self.close()
            raise

    def close(self) -> None:
        self.socket.close()
        self._context.term()


def _admit_only(key: bytes, requests: zmq.Socket) -> None:
    """Answers ZeroMQ's question about each peer (ZAP, RFC 27). pyzmq's own authenticator needs
    tornado on Windows.
    """
    try:
        while True:
            version, request_id, _, _, _, mechanism, *credentials = requests.recv_multipart()
            is_known = mechanism == b"CURVE" and list(map(z85.encode, credentials)) == [key]
            status = b"200" if is_known else b"400"
            requests.send_multipart([version, request_id, status, b"", b"", b""])
    except zmq.ContextTerminated:
        requests.close(linger=0)  # only now: with nobody to ask, ZeroMQ admits every key


def bind(socket: zmq.Socket, address: str) -> str:
    """Bind, and return the address with any port 0 filled in."""
    try:
        socket.bind(_numeric(address))
    except zmq.ZMQError as error:
        cause = "the port is in use" if error.errno == zmq.EADDRINUSE else error.strerror
        raise RigError(f"cannot listen on {address}: {cause}") from error
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def _socket(context: zmq.Context, kind: int) -> zmq.Socket:
    socket: zmq.Socket = context.socket(kind)
    socket.maxmsgsize = _HANG_UP_BYTES
    socket.linger = 200
    return socket


def _numeric(address: str) -> str:
    return address.replace("//localhost:", "//127.0.0.1:")


def _require_keys(address: str, keys: Path | None) -> None:
    try:
        local = is_loopback(address)
    except ValueError as error:
        raise RigError(str(error)) from error
    if keys is None and not local:
        raise RigError(
            f"{address} is beyond loopback and needs keys: run `fcf-rig keys DIR` "
            "and set device.keys in the rig file"
        )


def _own_keys(folder: Path, end: str) -> tuple[bytes, bytes]:
    path = folder / f"{end}.key_secret"
    public, secret = _read_key(path)
    if secret is None:
        raise RigError(f"{path} holds no secret key")
    return public, secret


def _read_key(path: Path) -> tuple[bytes, bytes | None]:
    try:
        return zmq.auth.load_certificate(path)
    except (OSError, ValueError) as error:
        raise RigError(f"cannot read the key {path}: `fcf-rig keys DIR` makes it") from error
