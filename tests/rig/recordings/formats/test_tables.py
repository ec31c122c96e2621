import numpy as np
import pytest

from rig.recordings import ReadOptions, describe, read_recording
from tests.rig.recordings.samples import (
    RATE,
    events,
    expected,
    known_spikes,
    noticed,
    read,
    refusal,
    write,
)

SAMPLES, CHANNELS = known_spikes()
TRUTH = expected(SAMPLES / RATE, CHANNELS)


@pytest.fixture
def table(tmp_path):
    return lambda text: write(tmp_path / "spikes.csv", text)


def spike_list(header, times):
    return header + "".join(f"{time},{c}\n" for time, c in zip(times, CHANNELS, strict=True))


@pytest.mark.parametrize(
    ("header", "times", "options"),
    [
        ("time_s,channel\n", SAMPLES / RATE, {}),
        ("Time (ms),unit\n", SAMPLES / 30, {}),
        ("timestamp [µs],ch\n", SAMPLES / 0.03, {}),
        ("sample_number,cluster_id\n", SAMPLES, {"sample_rate_hz": RATE}),
        ("time,channel\n", SAMPLES / 30, {"time_unit": "ms"}),
        (
            "when,who\n",
            SAMPLES,
            {"time_column": "when", "channel_column": "2", "sample_rate_hz": RATE},
        ),
        ("", SAMPLES / RATE, {}),
    ],
)
def test_times_in_any_unit(table, header, times, options):
    recording = read(table(spike_list(header, times)), **options)
    assert recording.channels == ("1", "2", "10")
    assert events(recording) == TRUTH


def test_seconds_are_inferred_only_where_milliseconds_are_impossible(table):
    random = np.random.default_rng(0)
    times_s = np.sort(random.uniform(0, 2000, 8000))
    rows = "time,channel\n" + "{},a\n" * len(times_s)
    assert noticed(read(table(rows.format(*times_s))), "read as seconds, because")
    assert "--time-unit" in refusal(table(rows.format(*times_s * 1000)))
    assert "--time-unit" in refusal(table(spike_list("time,channel\n", SAMPLES)))


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("time_s,channel\n", {}, "holds no spikes"),
        ("sample,channel\n5,a\n", {}, "--sample-rate"),
        ("time_s,channel\n5,a\n", {"time_unit": "ms"}, "states its times in seconds"),
        ("time_s,channel\n1,a\n\nsoon,a\n", {}, "line 4: time_s is 'soon'"),
        ("time_s,channel\n1,a\nNaN,a\n2,a\n", {}, "line 3: time_s is missing"),
        ("time_s,channel\n1,a\ninf,a\n", {}, "line 3: time_s is infinite"),
        ("time_s,channel\n1,a\n2,\n3,a\n", {}, "line 3: channel is missing"),
        ("time_s,channel\n1,a\n2.", {}, "may be truncated"),
        ("time_s,channel\n1,a\ntime_s,channel\n2,a\n", {}, "line 3"),
        ("time_s,channel\n0,5,7\n", {}, "line 2 has more cells"),
        ("time_s,channel\n" + "1,a\n" * 500 + "0,5,7\n", {}, "line 502 has more cells"),
        ('time_s,channel\n1,"a\n2,b\n', {}, "never closed"),
        ("time_s;channel\n1,5;a\n2.5;a\n", {}, "--decimal"),
        ("time_ms\tchannel\n1,500\ta\n", {}, "decimals or thousands"),
        ("time_s,channel,channel\n1,a,b\n", {}, "two columns"),
        ("time_s,amplitude\n1.5,3\n2.5,4\n3.5,3\n", {}, "its columns are time_s, amplitude"),
        ("time_s,channel\n1,a\n", {"channel_column": "well"}, "has no column 'well'"),
        ("Dear colleague,\nthe data follow.\n", {}, "not a table"),
        ("time_s,a,b\n0,1,0.5\n0.1,1,1\n", {}, "not rates or voltages"),
        ("time_s,a,b\n0,1,2\n0.1,1,1\n0.1,1,1\n", {}, "line 4: time_s repeats"),
        ("time_s,a,b\n0,1,2\n0.1,1,1\n0.23,1,1\n", {}, "does not step evenly"),
        ("a,b,c\n0,1,2\n0,1,1\n", {}, "--bin-width-ms"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_doubt_and_damage_are_named(table, text, options, cause):
    assert cause in refusal(table(text), **options)


def test_ids_that_all_look_like_numbers_stay_text(table):
    assert read(table("time_s,channel\n1,007\n2,7\n3,1e3\n")).channels == ("1e3", "007", "7")


def test_channel_numbers_saved_as_floats(tmp_path, table):
    np.savetxt(tmp_path / "spikes.txt", np.column_stack([SAMPLES / RATE, CHANNELS]))
    assert events(read(tmp_path / "spikes.txt")) == TRUTH
    assert read(table("time_s,channel\n1,1.0\n2,1.1\n3,1.10\n")).channels == ("1.0", "1.1", "1.10")


def test_the_decimal_flag_settles_a_comma(table):
    path = table("time_ms\tchannel\n1,500\ta\n")
    assert events(read(path, decimal="comma")) == [(0.0015, "a")]
    assert events(read(path, decimal="point")) == [(1.5, "a")]


def test_no_row_is_dropped_without_a_notice(table):
    recording = read(table("time_s,channel,note\n1,a,\n,,lights on\n2,a,\n"))
    assert noticed(recording, "skipped 1 row(s) with no time_s, channel, the first in line 3")


def test_a_file_cut_inside_its_last_channel_is_noticed(table):
    assert noticed(read(table("time_s,channel\n" + "1,A12\n" * 200 + "2,A1")), "truncated")


def test_a_clock_far_from_zero_keeps_its_microseconds(table):
    recording = read(table("time_s,channel\n1700000000.000001,a\n1700000001.000002,a\n"))
    assert recording.spikes.ticks.tolist() == [1_700_000_000_000_001, 1_700_000_001_000_002]


def test_axion_settings_and_plate_map_are_not_spikes(table):
    recording = read(
        table(
            "Investigator,Kim,Time (s),Electrode,Amplitude(mV)\n"
            "Recording Name,x,0.5,A1_11,0.02\n"
            '   Description,"one, two",0.75,B2_44,0.03\n'
            "   Threshold,6,,,\n\n"
            "Well Information\nWell,A1,A2,A3,A4,A5,A6,A7\nActive,TRUE,TRUE,TRUE,TRUE,,,\n"
        )
    )
    assert events(recording) == [(0.5, "A1_11"), (0.75, "B2_44")]
    assert not recording.notices


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time_s,1,2,3\n0,1,0,0\n0.1,0,0,0\n0.2,0,2,1\n0.3,0,0,0\n", {}),
        ("t_ms,1,2,3\n300,0,0,0\n200,0,2,1\n100,0,0,0\n0,1,0,0\n", {}),
        ("time_s,1,2,3,note\n0,1,0,0,hi\n0.1,0,0,0,\n0.2,0,2,1,\n0.3,0,0,0,\n", {}),
        ("1,2,3\n1,0,0\n0,0,0\n0,2,1\n0,0,0\n", {"bin_width_ms": 100}),
        ("1,0,0\n0,0,0\n0,2,1\n0,0,0\n", {"bin_width_ms": 100}),
        ("time_s,channel,count\n0,1,1\n0.2,2,2\n0.2,3,1\n0.3,3,0\n", {}),
    ],
)
def test_counts_keep_their_own_bins(table, text, options):
    recording = read(table(text), **options)
    spikes = recording.spikes
    counts, valid = spikes.binned(spikes.bin_ticks(60))
    assert counts.tolist() == [[1, 0, 0], [0, 0, 0], [0, 2, 1], [0, 0, 0]]
    assert valid.all()
    assert recording.channels == ("1", "2", "3")
    assert noticed(recording, "bins of 100 ms")
    assert describe(recording)["spikes"] == 4


def test_absent_and_empty_bins_are_missing_and_not_silent(table):
    spikes = read(table("time_s,a,b\n0,1,0\n0.1,1,\n0.2,1,1\n0.4,0,1\n")).spikes
    assert spikes.binned(spikes.resolution_ticks)[1].tolist() == [True, False, True, False, True]


def test_bins_whose_times_were_rounded_stay_on_their_grid(table):
    rows = "".join(f"{n / 30:.4f},1,2\n" for n in range(900))
    spikes = read(table("time_s,a,b\n" + rows)).spikes
    assert spikes.observed_s == pytest.approx(30, abs=1e-3)
    assert (spikes.binned(spikes.resolution_ticks)[0] == [1, 2]).all()


def test_a_column_of_times_for_each_unit(table):
    recording = read(table("sig1a\tsig2a\n0.5\t0.25\n1.5\t\n"))
    assert events(recording) == [(0.25, "sig2a"), (0.5, "sig1a"), (1.5, "sig1a")]


def test_progress_rises_to_the_size_of_the_file(table):
    path = table("time_s,channel\n" + "1.25,a\n" * 100_000)
    calls = []
    read_recording(path, ReadOptions(), lambda *call: calls.append(call))
    assert len(set(calls)) > 1
    assert calls == sorted(calls)
    assert calls[-1] == (path.stat().st_size,) * 2
