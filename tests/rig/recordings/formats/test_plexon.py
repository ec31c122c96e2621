import struct

import numpy as np

from tests.rig.recordings.samples import (
    RATE,
    events,
    expected,
    known_spikes,
    noticed,
    read,
    refusal,
    trials,
)

SAMPLES, CHANNELS = known_spikes()


def plx(path):
    header = struct.pack("<4si128x12i", b"PLEX", 106, RATE, 3, 1, 0, 4, 1, 2024, 1, 2, 0, 0, 0)
    header = header.ljust(202, b"\0") + struct.pack("<BBHHH", 12, 12, 3000, 5000, 1000)
    channels = [struct.pack("<32s32xi12xi", b"sig", n, 1).ljust(1020, b"\0") for n in (1, 2, 10)]
    marker = struct.pack("<32si", b"Laser", 5).ljust(296, b"\0")
    blocks = [
        struct.pack("<HHI4H8x", 1, 0, tick, channel, 1, 1, 4)
        for tick, channel in zip(SAMPLES, CHANNELS, strict=True)
    ]
    # The last block is not the latest, as in files that mix spikes with events.
    blocks.append(struct.pack("<HHI4H", 4, 0, 2 * RATE, 5, 0, 0, 0))
    path.write_bytes(b"".join([header.ljust(7504, b"\0"), *channels, marker, *blocks]))
    return path


def nex(path):
    """Variables are `(type, name, count, data)`: 0 is a neuron, 2 intervals, 3 waveforms."""
    trains = {n: SAMPLES[n == CHANNELS].astype("<i4") for n in (1, 2, 10)}
    variables = [
        (2, "Stim", 1, np.array([RATE, RATE + 3000], "<i4").tobytes()),
        (3, "sig1a_wf", len(trains[1]), trains[1].tobytes()),
        *((0, f"sig{n}a ", len(train), train.tobytes()) for n, train in trains.items()),
    ]
    parts = [struct.pack("<4si256xdiii260x", b"NEX1", 104, RATE, 0, 20 * RATE, len(variables))]
    offset = 544 + 208 * len(variables)
    for kind, name, count, data in variables:
        parts.append(struct.pack("<ii64sii128x", kind, 100, name.encode(), offset, count))
        offset += len(data)
    path.write_bytes(b"".join(parts + [data for *_, data in variables]))
    return path


def test_plexon_units_and_events(tmp_path):
    recording = read(plx(tmp_path / "a.PLX"), stim_events="Laser")
    assert events(recording) == expected(SAMPLES / RATE, [f"{n}u1" for n in CHANNELS])
    assert trials(recording) == [(2, 2, None)]


def test_plexon_with_stray_bytes_or_cut_short(tmp_path):
    whole = (path := plx(tmp_path / "a.plx")).read_bytes()
    for content, spikes in [(whole + bytes(37), 300), (whole[:-20], 299)]:
        path.write_bytes(content)
        recording = read(path)
        assert len(events(recording)) == spikes
        assert noticed(recording, "after its last whole block")
    (cut := tmp_path / "cut.plx").write_bytes(whole[:8000])
    assert "truncated" in refusal(cut)


def test_neuroexplorer_counts_each_spike_once(tmp_path):
    recording = read(nex(tmp_path / "a.NEX"), stim_events="Stim", pool_units=True)
    assert events(recording) == expected(SAMPLES / RATE, [f"sig{n}" for n in CHANNELS])
    assert trials(recording) == [(1, 1.1, None)]


def test_a_truncated_neuroexplorer_file_loses_no_spike_silently(tmp_path):
    whole = nex(tmp_path / "a.nex").read_bytes()
    for length in (len(whole) - 8, len(whole) - 3, 600):
        (path := tmp_path / f"{length}.nex").write_bytes(whole[:length])
        assert "truncated" in refusal(path)
