import struct

import numpy as np
import pytest

from tests.rig.recordings.samples import RATE, noticed, read, refusal, trials, voltage_with_spikes

BLOCK = 128
LENGTH = 400 * BLOCK
TROUGHS = [[3000, 40_000], [15_000]]
VOLTAGE = voltage_with_spikes(TROUGHS, LENGTH)
# Three biphasic pulses at 100 Hz through A-001, from 0.5 s and from 1.2 s. Bit 8 is the sign.
CURRENT = np.zeros((LENGTH, 2), "<u2")
for first in np.add.outer([15_000, 36_000], [0, 300, 600]).ravel():
    CURRENT[first : first + 12, 1] = [0x100 + 20] * 6 + [20] * 6
CURRENT[100:200, 0] = 0x2000  # the amplifier's settle flag, with no current
DIGITAL = np.zeros(LENGTH, "<u2")
DIGITAL[6000:9000] = 0b10
TRAINS = [(0.5, 0.5204, "A-001"), (1.2, 1.2204, "A-001")]


def text(words):
    return struct.pack("<I", 2 * len(words)) + words.encode("utf-16-le")


def header(suffix, thermometers=0):
    """As in Intan's notes on the two file formats, version 3."""
    is_rhs = suffix == ".rhs"
    if is_rhs:
        start = struct.pack("<Ihhfh8fh2f2h3f", 0xD69127AC, 3, 0, RATE, *[0] * 14, 1e-6, 0, 0)
    else:
        start = struct.pack("<Ihhfh6fh2f", 0xC6912702, 3, 0, RATE, *[0] * 10)
    parts = [
        start,
        text("") * 3,
        struct.pack("<2h", thermometers, 0),
        text("n/a"),
        struct.pack("<h", 2),
    ]
    groups = {0: ["A-000", "A-001"], 4 + is_rhs: ["DIGITAL-IN-01", "DIGITAL-IN-02"]}
    for kind, names in groups.items():
        parts += [text("Port") * 2, struct.pack("<3h", 1, 2, 0 if kind else 2)]
        for n, name in enumerate(names):
            parts += [text(name) * 2, struct.pack("<4h", n, n, kind, 1), bytes(20 + 2 * is_rhs)]
    return b"".join(parts)


def intan(path, rows=slice(None), numbers=None):
    numbers = np.arange(LENGTH) if numbers is None else numbers
    columns = [numbers.astype("<i4"), *(VOLTAGE.T.astype(int) + 32768).astype("<u2")]
    columns += [*(CURRENT.T if path.suffix == ".rhs" else ()), DIGITAL]
    blocks = [np.ascontiguousarray(each[rows]).reshape(-1, BLOCK).view("u1") for each in columns]
    path.write_bytes(header(path.suffix) + np.hstack(blocks).tobytes())
    return path


def troughs(recording):
    found = zip(recording.spikes.ticks, recording.spikes.channel_index, strict=True)
    return [(round(int(tick), -1), recording.channels[index]) for tick, index in found]


@pytest.mark.parametrize("suffix", [".rhd", ".rhs"])
def test_spikes_and_a_digital_line(tmp_path, suffix):
    recording = read(intan(tmp_path / f"a{suffix}"), threshold_sd=6, ttl_line=2)
    assert troughs(recording) == [(3000, "A-000"), (15_000, "A-001"), (40_000, "A-000")]
    assert trials(recording) == [(0.2, 0.3, None)]


def test_a_chip_with_a_thermometer(tmp_path):
    blocks = np.fromfile(intan(tmp_path / "a.rhd"), "u1", offset=len(header(".rhd")))
    # A block's one temperature follows its timestamps and its voltage.
    blocks = np.insert(blocks.reshape(LENGTH // BLOCK, -1), [8 * BLOCK] * 2, 37, axis=1)
    (tmp_path / "b.rhd").write_bytes(header(".rhd", thermometers=1) + blocks.tobytes())
    recording = read(tmp_path / "b.rhd", threshold_sd=6, ttl_line=2)
    assert (len(troughs(recording)), trials(recording)) == (3, [(0.2, 0.3, None)])


def test_the_stimulation_channel_gives_trains_and_their_sites(tmp_path):
    path = intan(tmp_path / "a.rhs")
    assert trials(read(path)) == TRAINS
    assert len(trials(read(path, train_gap_ms=1))) == 6


def test_files_split_within_a_train_are_one_recording(tmp_path):
    intan(tmp_path / "a_1.rhs", slice(120 * BLOCK))
    intan(tmp_path / "a_2.rhs", slice(120 * BLOCK, None))
    recording = read(tmp_path, threshold_sd=6)
    assert recording.spikes.observed.tolist() == [[0, LENGTH]]
    assert troughs(recording) == [(3000, "A-000"), (15_000, "A-001"), (40_000, "A-000")]
    assert trials(recording) == TRAINS


def test_a_file_for_each_kind_of_signal(tmp_path):
    (tmp_path / "info.rhs").write_bytes(header(".rhs"))
    assert "only a header" in refusal(tmp_path)
    np.arange(LENGTH, dtype="<i4").tofile(tmp_path / "time.dat")
    for name, values in {"amplifier": VOLTAGE, "stim": CURRENT, "digitalin": DIGITAL}.items():
        values.tofile(tmp_path / f"{name}.dat")
    recording = read(tmp_path, threshold_sd=6)
    assert (len(troughs(recording)), trials(recording)) == (3, TRAINS)


def test_a_file_for_each_channel(tmp_path):
    (tmp_path / "info.rhs").write_bytes(header(".rhs"))
    np.arange(LENGTH, dtype="<i4").tofile(tmp_path / "time.dat")
    for n in (1, 0):
        VOLTAGE[:, n].tofile(tmp_path / f"amp-A-00{n}.dat")
        (DIGITAL >> n & 1).tofile(tmp_path / f"board-DIGITAL-IN-0{n + 1}.dat")
    CURRENT[:, 1].tofile(tmp_path / "stim-A-001.dat")
    recording = read(tmp_path, threshold_sd=6)
    assert troughs(recording) == [(3000, "A-000"), (15_000, "A-001"), (40_000, "A-000")]
    assert trials(recording) == TRAINS
    assert trials(read(tmp_path, ttl_line=2)) == [(0.2, 0.3, None)]


def test_lost_samples_are_missing_and_a_restart_is_refused(tmp_path):
    numbers = np.arange(LENGTH)
    lost = read(intan(tmp_path / "a.rhd", numbers=numbers + RATE * (numbers >= 20_000)))
    assert lost.spikes.observed.tolist() == [[0, 20_000], [50_000, LENGTH + RATE]]
    assert noticed(lost, "detected as troughs")
    assert "restarts" in refusal(intan(tmp_path / "b.rhd", numbers=numbers % 30_000))
