"""A Cerebus processor with a 32-bit clock. `fake_pycbsdk` is the other end of its port."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from sim_hardware.emulators.base import Port, Recorder, until_hung_up
from sim_hardware.emulators.bench import Bench, Stretch

#: Ticks, channel, unit, and a word: the digital input, or the packets dropped so far.
PACKET = struct.Struct("<IHHI")
HEARTBEAT, DIGITAL_INPUT, FRONT_END_CHANNELS = 0x8000, 279, 128
#: The channel of a packet that is followed by as many bytes of continuous data as its word says.
#: Its unit is their number of channels.
SAMPLES = 0x4000

_NOISE_UNIT = 255
_MICROVOLTS_PER_STEP = 0.25
_PINS_PER_BANK = 32


class CerebusEmulator(Recorder):
    block_samples = 300

    def __init__(self, bench: Bench, first_sample: int = 0, *, continuous: bool = False) -> None:
        super().__init__(bench, first_sample)
        self._continuous = continuous
        self.port = Port(until_hung_up)
        self._word = self._dropped = 0

    def section(self) -> dict[str, Any]:
        # The one processor whose address is loopback, should the real library ever be reached.
        return {"system": "blackrock", "processor": "nplay"}

    def channel_ids(self) -> list[str]:
        return [str(index + 1) for index in range(self.bench.n_channels)]

    def write_map(self, path: Path, positions_um: np.ndarray) -> None:
        """A `.cmp` file whose labels, as on real arrays, are not the channels' numbers."""
        lines = ["// col row bank elec label", "An emulated array"]
        for index, (column, row) in enumerate((positions_um / 400).astype(int)):
            bank, pin = divmod(index, _PINS_PER_BANK)
            label = f"elec{len(positions_um) - index}"
            lines.append(f"{column}\t{row}\t{'ABCD'[bank]}\t{pin + 1}\t{label}\t")
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")

    def close(self) -> None:
        super().close()
        self.port.close()

    def _emit(self, stretch: Stretch, first_sample: int, restarted: bool) -> None:
        spikes = zip(stretch.ticks.tolist(), stretch.channel_indices.tolist(), strict=True)
        packets = [(tick, index + 1, 0, 0) for tick, index in [*spikes, *stretch.artefacts()]]
        packets.append((stretch.start_tick, 1, _NOISE_UNIT, 0))
        packets.append((stretch.start_tick, FRONT_END_CHANNELS, 0, 0))  # a pin with no electrode
        words = stretch.digital_words
        for at in np.diff(words, prepend=self._word).nonzero()[0].tolist():
            packets.append((stretch.start_tick + at, DIGITAL_INPUT, 0, int(words[at])))
        self._word = int(words[-1])
        if self.is_unplugged:
            self._dropped += len(packets)
            packets = []
        packets = [(stretch.start_tick, HEARTBEAT, 0, self._dropped), *sorted(packets)]
        self.port.send(
            b"".join(
                PACKET.pack((tick + self.counter_offset) % 2**32, *rest) for tick, *rest in packets
            )
        )
        if self._continuous and not self.is_unplugged:
            data = (self.bench.microvolts(stretch) / _MICROVOLTS_PER_STEP).astype("<i2").tobytes()
            width = self.bench.n_channels
            self.port.send(PACKET.pack(first_sample % 2**32, SAMPLES, width, len(data)) + data)
