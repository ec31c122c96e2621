"""Clocks that restart or differ, pauses, and the polarity of digital lines."""

from datetime import UTC, datetime

import numpy as np
import pynwb
import pytest

from rig.recordings import restarts
from tests.rig.recordings.formats.test_blackrock import PACKETS, nev, nsx
from tests.rig.recordings.formats.test_open_ephys import detector, part
from tests.rig.recordings.samples import RATE, events, noticed, read, refusal, trials, write

RANDOM = np.random.default_rng(0)
#: `[segment, channel, spike]`
TWICE_S = np.sort(RANDOM.uniform(0, 50, (2, 3, 40))).round(4)
SEGMENT, CHANNEL, _ = np.indices(TWICE_S.shape).reshape(3, -1)
BY_TIME = np.lexsort((TWICE_S.ravel(), SEGMENT))
BY_CHANNEL = np.argsort(CHANNEL, kind="stable")
PAUSED = [each for each in PACKETS if not 8 * RATE <= each[0] < 12 * RATE]
ONSETS_S = np.arange(5.0, 19, 2)


def spike_list(path, rows, **more):
    columns = {"time_s": TWICE_S.ravel(), "channel": CHANNEL, **more}
    if path.suffix == ".npz":
        np.savez(path, **{name: values[rows] for name, values in columns.items()})
        return path
    lines = zip(*(values[rows] for values in columns.values()), strict=True)
    return write(path, "".join(",".join(map(str, line)) + "\n" for line in [columns, *lines]))


def nwb(path, trains_s, fill=lambda file: None):
    file = pynwb.NWBFile("test", "id", datetime(2024, 1, 2, tzinfo=UTC))
    for train_s in trains_s:
        file.add_unit(spike_times=train_s)
    fill(file)
    with pynwb.NWBHDF5IO(path, "w") as writer:
        writer.write(file)
    return path


def phy(folder):
    np.save(folder / "spike_times.npy", (TWICE_S.ravel()[BY_TIME] * 1e4).round().astype(int))
    np.save(folder / "spike_clusters.npy", CHANNEL[BY_TIME])
    return write(folder / "params.py", "sample_rate = 10000\n")


def gaps_s(recording):
    return (recording.spikes.observed.ravel()[1:-1] / recording.spikes.ticks_per_second).tolist()


@pytest.mark.parametrize(
    "save",
    [
        lambda folder: spike_list(folder / "a.csv", BY_TIME),
        lambda folder: spike_list(folder / "a.csv", BY_CHANNEL),
        lambda folder: spike_list(folder / "a.csv", np.argsort(TWICE_S.ravel()), sweep=SEGMENT),
        lambda folder: spike_list(folder / "a.npz", BY_TIME),
        lambda folder: nwb(folder / "a.nwb", np.hstack(TWICE_S)),
        phy,
    ],
)
def test_times_that_restart_are_never_laid_over_each_other(tmp_path, save):
    path = save(tmp_path)
    assert "seems to restart" in refusal(path)
    second = [time_s for time_s, _ in events(read(path, arrays=("segment2",)))]
    assert second == sorted(TWICE_S[1].ravel())
    joined = read(path, restarts="join")
    assert joined.spikes.observed_s == pytest.approx(np.ptp(TWICE_S, axis=(1, 2)).sum(), abs=1e-3)
    assert (len(events(joined)), len(gaps_s(joined))) == (240, 2)
    assert read(path, restarts="ignore").span_s[1] < 50


def test_units_that_follow_each_other_on_an_electrode_are_no_restart(tmp_path):
    assert len(events(read(spike_list(tmp_path / "a.csv", BY_CHANNEL, unit=SEGMENT)))) == 240


@pytest.mark.parametrize("seed", range(20))
def test_rows_that_are_only_out_of_order_are_no_restart(seed):
    random = np.random.default_rng(seed)
    count = int(10 ** random.uniform(1.5, 4))
    ticks, channel = np.sort(random.integers(0, 10**6, count)), random.integers(0, 4, count)
    orders = [
        random.permutation(count),
        np.arange(count)[::-1],
        np.roll(np.arange(count), count // 3),
        np.argsort(channel, kind="stable"),
        np.argsort(ticks + random.integers(0, 500, count)),
    ]
    assert not any(restarts.find(ticks[each], channel[each], 1000, None) for each in orders)


@pytest.mark.parametrize("is_synchronised", [True, False])
def test_two_devices_at_one_rate_are_two_clocks(tmp_path, is_synchronised):
    rows = np.arange(3 * RATE)
    for name, first, channel in [("Neuropix-PXI-100.0", 14, "AP1"), ("NI-DAQmx-102.0", 9, "AI0")]:
        common_s = 100 + rows / RATE if is_synchronised else -np.ones(len(rows))
        entry = {"channels": [{"channel_name": channel, "bit_volts": 1}]}
        times = {"timestamps": first * RATE + rows, "synchronized_timestamps": common_s}
        np.zeros(len(rows), "<i2").tofile(
            part(tmp_path, "continuous", name, entry, **times) / "continuous.dat"
        )
    np.save(tmp_path / "continuous/Neuropix-PXI-100.0/spike_times.npy", [10, 20])
    np.save(tmp_path / "continuous/Neuropix-PXI-100.0/spike_clusters.npy", [1, 1])
    edges = {"channel_states": [1, -1], "timestamps": [10 * RATE, 11 * RATE]}
    part(tmp_path, "events", "NI-DAQmx-102.0/TTL_1", **edges)
    if is_synchronised:
        assert trials(read(tmp_path, ttl_line=1)) == [(15, 16, None)]
    else:
        assert "on another clock" in refusal(tmp_path, ttl_line=1)


def test_a_pause_in_the_nsx_file_counts_only_if_the_spikes_stop_too(tmp_path):
    silence = np.zeros((8000, 2), "<i2")
    nsx(tmp_path / "a.ns2", [(0, silence), (12 * RATE, silence)], period=30)
    assert gaps_s(read(nev(tmp_path / "a.nev", PAUSED))) == [8, 12]
    assert gaps_s(read(nev(tmp_path / "a.nev", PACKETS))) == []


def test_a_nev_files_own_pause_and_resume(tmp_path):
    marks = [(8 * RATE, 0xFFF9, 2, 0), (12 * RATE, 0xFFF9, 3, 0)]
    assert gaps_s(read(nev(tmp_path / "a.nev", sorted(PAUSED + marks), (3, 0)))) == [8, 12]


def test_open_ephys_sample_numbers_that_skip(tmp_path):
    ticks = np.array([each[0] for each in PAUSED]) // 30
    entry = {"sample_rate": 1000, "stream_name": "a", "channels": []}
    part(
        tmp_path,
        "spikes",
        "Detector/E1",
        {"sample_rate": 1000, "stream_name": "a"},
        sample_numbers=ticks,
    )
    part(tmp_path, "continuous", "Board.a", entry, sample_numbers=np.r_[:8000, 12_000:20_000])
    assert gaps_s(read(tmp_path)) == [8, 12]


@pytest.mark.parametrize("add", ["add_epoch", "add_trial"])
def test_spikes_that_were_kept_only_within_epochs_or_trials(tmp_path, add):
    def fill(file):
        for start_s in (0.0, 12.0):
            getattr(file, add)(start_time=start_s, stop_time=start_s + 8)

    for packets, gaps in [(PAUSED, [8, 12]), (PACKETS, [])]:
        assert gaps_s(read(nwb(tmp_path / "a.nwb", [[p[0] / RATE for p in packets]], fill))) == gaps


def test_markers_of_stop_and_start(tmp_path):
    rows = "".join(f"{tick / RATE},ch{channel}\n" for tick, channel, _, _ in PAUSED)
    path = write(tmp_path / "a.csv", f"time_s,channel\n{rows}0,Start\n8,Stop\n12,Start\n20,Stop\n")
    assert gaps_s(read(path)) == [8, 12]


def blackrock_line(folder, edges_s, levels):
    words = [(round(t * RATE), 0, 1, 0xFFFE + int(v)) for t, v in zip(edges_s, levels, strict=True)]
    return nev(folder / "a.nev", sorted(PACKETS + words)), {"ttl_line": 1}


def open_ephys_line(folder, edges_s, levels):
    detector(folder)
    numbers = np.rint(edges_s * RATE).astype(int)
    part(folder, "events", "Board/TTL", states=2 * levels - 1, sample_numbers=numbers)
    return folder, {"ttl_line": 1}


def nwb_line(folder, edges_s, levels):
    series = pynwb.TimeSeries(name="line", data=5.0 * levels - 5, unit="V", timestamps=edges_s)
    path = nwb(folder / "a.nwb", [[0.0, 20.0]], lambda file: file.add_stimulus(series))
    return path, {"stim_events": "line"}


@pytest.mark.parametrize("save", [blackrock_line, open_ephys_line, nwb_line])
@pytest.mark.parametrize("rest", [0, 1])
@pytest.mark.parametrize("length_s", [0.1, 1.2])
def test_a_stimulus_is_a_departure_from_the_lines_rest(tmp_path, save, rest, length_s):
    edges_s = np.add.outer(ONSETS_S, [0, length_s]).ravel()
    path, options = save(tmp_path, edges_s, np.tile([1 - rest, rest], len(ONSETS_S)))
    recording = read(path, **options)
    assert trials(recording) == [(t, round(t + length_s, 6), None) for t in ONSETS_S]
    assert noticed(recording, "it rests high") == bool(rest)


def test_a_line_that_could_rest_either_way_needs_the_flag(tmp_path):
    edges_s = np.add.outer(np.arange(1.0, 19, 2), [0, 1.9]).ravel()
    path, options = blackrock_line(tmp_path, edges_s, np.tile([1, 0], 9))
    assert "--ttl-polarity" in refusal(path, **options)
    assert trials(read(path, ttl_polarity="high", **options))[0] == (1, 2.9, None)
    assert trials(read(path, ttl_polarity="low", **options))[0] == (2.9, 3, None)


def test_a_port_that_logs_only_onsets(tmp_path):
    path, options = blackrock_line(tmp_path, ONSETS_S, np.ones(len(ONSETS_S)))
    assert [each[0] for each in trials(read(path, **options))] == ONSETS_S.tolist()


@pytest.mark.parametrize(("kind", "top"), [(np.uint32, 2**32), (np.int32, 2**31)])
def test_a_counter_that_runs_over_goes_on(tmp_path, kind, top):
    samples = top + np.arange(-100, 100) * 3000
    np.savez(tmp_path / "a.npz", samples=samples.astype(kind), channel=np.arange(200) % 3, fs=RATE)
    recording = read(tmp_path / "a.npz")
    assert np.array_equal(recording.spikes.ticks, samples) and noticed(recording, "runs over")


def test_columns_of_times_that_restart(tmp_path):
    rows = [f"{n % 60 + 0.25},{n % 60 + 0.5}\n" for n in range(120)]
    path = write(tmp_path / "a.csv", "a,b\n" + "".join(rows))
    assert "seems to restart" in refusal(path)
    assert len(events(read(path, restarts="join"))) == 240


def test_times_too_coarse_for_their_size_are_named(tmp_path):
    for start_s, is_coarse in ((0, False), (1e5, True)):
        np.savez(tmp_path / "a.npz", time_s=np.float32(ONSETS_S + start_s), channel=ONSETS_S % 3)
        assert noticed(read(tmp_path / "a.npz"), "rounds it to 7.8 ms") == is_coarse
