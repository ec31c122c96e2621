import struct

import numpy as np
import pytest
from neo.rawio import BlackrockRawIO

from tests.rig.recordings.samples import (
    RATE,
    events,
    expected,
    known_spikes,
    noticed,
    read,
    refusal,
    trials,
    voltage_with_spikes,
    write,
)

SAMPLES, CHANNELS = known_spikes()
PACKETS = [(int(tick), int(channel), 0, 0) for tick, channel in zip(SAMPLES, CHANNELS, strict=True)]
TRUTH = expected(SAMPLES / RATE, CHANNELS)
DATE = struct.pack("<8H", 2024, 1, 2, 2, 0, 0, 0, 0)
TROUGHS = [[3000, 9000, 20_000], [15_000]]


def nev(path, packets, version=(2, 3), rate=RATE):
    """Each packet is `(tick, id, unit or reason, digital word)`."""
    magic, tick = (b"BREVENTS", "Q") if version[0] == 3 else (b"NEURALEV", "I")
    electrodes = [
        struct.pack("<8sHBBH6xxBH8x", b"NEUEVWAV", n, 1, n, 250, 2, 48) for n in (1, 2, 10)
    ]
    size = 102 + struct.calcsize(tick) - 2
    header = struct.pack("<8sBBHIIII", magic, *version, 1, 336 + 32 * 3, size, rate, RATE)
    body = [struct.pack(f"<{tick}HBxH", *packet).ljust(size, b"\0") for packet in packets]
    path.write_bytes(b"".join([header, DATE, bytes(288), struct.pack("<I", 3), *electrodes, *body]))
    return path


def nsx(path, blocks, period=1, version=(2, 3), rate=RATE):
    """Each block is `(tick, samples[sample, 2])`, at 0.25 µV a step."""
    magic, tick = (b"BRSMPGRP", "Q") if version[0] == 3 else (b"NEURALCD", "I")
    header = struct.pack("<8sBBI272xII", magic, *version, 314 + 66 * 2, period, rate)
    ranges = (-32764, 32764, -8191, 8191)
    channels = [
        struct.pack("<2sH16sBB4h16s20x", b"CC", n, b"e", 1, n, *ranges, b"uV") for n in (1, 2)
    ]
    body = [struct.pack(f"<B{tick}I", 1, at, len(data)) + data.tobytes() for at, data in blocks]
    path.write_bytes(b"".join([header, DATE, struct.pack("<I", 2), *channels, *body]))
    return path


@pytest.mark.parametrize("version", [(2, 2), (2, 3), (3, 0)])
def test_spikes_and_field_potentials_agree_with_neo(tmp_path, version):
    packets = [(tick, channel, tick % 3, 0) for tick, channel, _, _ in PACKETS]
    voltage = voltage_with_spikes([[], []], 21_000)
    nsx(tmp_path / "a.ns2", [(0, voltage)], period=30, version=version)
    recording = read(nev(tmp_path / "a.nev", packets, version))

    neo = BlackrockRawIO(str(tmp_path / "a"))
    neo.parse_header()
    theirs = [
        (round(float(tick / RATE), 6), f"{channel}u{unit}")
        for index, (channel, unit) in enumerate(neo.internal_unit_ids)
        for tick in neo.get_spike_timestamps(0, 0, index)
    ]
    assert len(theirs) == len(packets)
    assert events(recording) == sorted(theirs)
    (lfp,) = recording.lfp
    microvolts = neo.rescale_signal_raw_to_float(neo.get_analogsignal_chunk(0, 0, 5, 50, 0))
    assert lfp.read(5, 50) == pytest.approx(microvolts)
    assert (lfp.rate_hz, lfp.n_samples) == (1000, 21_000)


def test_upper_case_stray_bytes_and_packets_a_tick_out_of_order(tmp_path):
    path = nev(tmp_path / "A.NEV", [*PACKETS[:-2], PACKETS[-1], PACKETS[-2], (7, 0xFFFF, 0, 0)])
    path.write_bytes(path.read_bytes() + b"\xff" * 13)
    recording = read(path)
    assert events(recording) == TRUTH
    assert noticed(recording, "13 bytes after its last packet")


def test_a_nanosecond_clock_keeps_every_digit(tmp_path):
    start = 1_700_000_000_123_456_789
    path = nev(tmp_path / "a.nev", [(start, 1, 0, 0), (start + 1, 2, 0, 0)], (3, 0), 10**9)
    assert read(path).spikes.ticks.tolist() == [start, start + 1]


def test_sorted_units_have_labels_and_their_electrodes_positions(tmp_path):
    path = nev(tmp_path / "a.nev", [(1, 2, 1, 0), (2, 2, 2, 0), (3, 1, 255, 0), (4, 1, 0, 0)])
    layout = write(tmp_path / "a.cmp", "array\n0 0 A 1\n1 0 A 2\n")
    assert read(path).channels == ("1u0", "1u255", "2u1", "2u2")
    assert (
        read(path, cluster_labels=("sorted",), layout=layout).positions_um.tolist()
        == [[400, 0]] * 2
    )
    pooled = read(path, cluster_labels=("sorted", "unsorted"), pool_units=True)
    assert (pooled.channels, pooled.spikes.totals().tolist()) == (("1", "2"), [1, 2])


def test_a_digital_line_marks_stimulation_only_when_chosen(tmp_path):
    words = [(30_000, 0, 1, 0b100), (31_500, 0, 1, 0b101), (33_000, 0, 1, 1), (60_000, 0, 129, 4)]
    path = nev(tmp_path / "a.nev", sorted(PACKETS + words))
    assert not read(path).stimulations
    assert noticed(read(path), "ttl1 (1), ttl3 (1)")
    assert trials(read(path, ttl_line=3, stim_site="2")) == [(1, 1.1, "2")]


def test_a_clock_that_restarts_is_never_folded_over_itself(tmp_path):
    path = nev(tmp_path / "a.nev", [(90_000, 1, 0, 0), *PACKETS])
    assert "segment1 (1 events to 3 s), segment2 (300 events" in refusal(path)
    assert events(read(path, arrays=("segment2",))) == TRUTH


def test_a_voltage_file_uses_the_spikes_beside_it(tmp_path):
    path = nsx(tmp_path / "a.ns5", [(0, voltage_with_spikes(TROUGHS, RATE))])
    nev(tmp_path / "a.NEV", PACKETS)
    assert events(read(path)) == TRUTH
    assert len(events(read(path, threshold_sd=6))) == 4


def test_spikes_are_detected_in_wideband_data_and_a_pause_is_missing(tmp_path):
    voltage = voltage_with_spikes(TROUGHS, RATE)
    path = nsx(tmp_path / "a.ns6", [(0, voltage), (2 * RATE, voltage)])
    path.write_bytes(path.read_bytes()[:-401])
    recording = read(path, threshold_sd=6)
    troughs = np.array([3000, 9000, 15_000, 20_000])
    assert recording.spikes.ticks == pytest.approx(np.r_[troughs, troughs + 2 * RATE], abs=2)
    assert recording.spikes.observed.tolist() == [[0, RATE], [2 * RATE, 3 * RATE - 101]]
    assert noticed(recording, "truncated")
    assert noticed(recording, "detected as troughs")


def test_a_packet_for_each_sample(tmp_path):
    voltage = voltage_with_spikes([[], []], 20)
    blocks = [(10**12 + (n + 50 * (n > 9)) * 10**6, voltage[n : n + 1]) for n in range(20)]
    nsx(tmp_path / "a.ns2", blocks, period=30, version=(3, 0), rate=10**9)
    first, second = read(nev(tmp_path / "a.nev", PACKETS)).lfp
    assert (first.start_s, second.start_s) == (1000, 1000.06)
    assert second.read(0, 10) == pytest.approx(voltage[10:] / 4)


def test_files_without_spikes_say_so(tmp_path):
    slow = nsx(tmp_path / "a.ns2", [(0, voltage_with_spikes([[], []], 500))], period=30)
    assert "only field potentials at 1000 Hz" in refusal(slow)
    path = nev(tmp_path / "b.nev", [])
    assert "holds no spikes" in refusal(path)
    path.write_bytes(path.read_bytes()[:100])
    assert "truncated" in refusal(path)
