"""The USB serial port of a stimulator."""

from typing import Any

import serial

from rig.errors import RigError

REPLY_S = 3.0


def open_port(port: str, name: str, timeout_s: float = REPLY_S) -> Any:
    try:
        return serial.serial_for_url(
            port, 115_200, timeout=timeout_s, write_timeout=REPLY_S, exclusive=True
        )
    except (OSError, ValueError) as error:
        raise RigError(
            f"cannot open {name} at {port} ({error}): "
            "check the cable, and that no other program has the port"
        ) from error
