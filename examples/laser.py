"""A stimulator of the lab's own: a laser behind a microcontroller that takes lines of text.

    fcf-rig bridge open-ephys --rig examples/laser.toml --code examples/laser.py

The device is made up. It answers "ok" to each of SET <mW> <ms>, GO and OFF, times the pulse itself,
and holds a sync output high meanwhile.
"""

import serial

from rig.bridges import Stimulator
from rig.errors import RigError


class Laser(Stimulator):
    def __init__(self, port):
        self.port = serial.serial_for_url(port, 115_200, timeout=2)
        self.stop()  # another program may have left it on

    def prepare(self, site, pulse):
        self.send(f"SET {pulse.power_mw:g} {pulse.duration_ms:g}")

    def fire(self):
        self.send("GO")

    def stop(self):
        self.send("OFF")

    def close(self):
        self.port.close()

    def send(self, line):
        self.port.write(f"{line}\n".encode())
        if (answer := self.port.readline().strip()) != b"ok":
            raise RigError(f"the laser answered {answer!r} to {line}")
