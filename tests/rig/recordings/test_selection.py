import pytest

from rig.errors import RigError
from rig.recordings import ReadOptions
from tests.rig.recordings.samples import events, noticed, read, refusal, trials, write

UNITS = ["1a", "1b", "2a", "10a"]


def spike_file(folder, names):
    rows = "".join(f"{n},{names[n % len(names)]}\n" for n in range(101))
    return write(folder / "spikes.csv", "time_s,channel\n" + rows)


@pytest.fixture
def spikes(tmp_path):
    return spike_file(tmp_path, ["007", "8", "B2", "10"])


@pytest.fixture
def stim(tmp_path):
    return lambda text: write(tmp_path / "stim.csv", text)


def test_a_time_range_cuts_spikes_and_stimulations(spikes, stim):
    table = stim("onset_s,site\n5,8\n11,8\n50,8\n")
    recording = read(spikes, stim=table, start_s=10, stop_s=12)
    assert events(recording) == [(10, "B2"), (11, "10")]
    assert trials(recording) == [(11, 11, "8")]
    assert noticed(recording, "2 stimulation(s) lie outside the time range")
    assert "from 0 to 100" in refusal(spikes, start_s=500)


def test_the_rest_period_is_cut_to_the_recording(spikes):
    assert read(spikes, rest_s=(-5, 20)).rest_ticks == (0, 20_000_000)
    assert "--rest must cover" in refusal(spikes, rest_s=(200, 300))


def test_a_subset_by_id_range_and_pattern(spikes):
    recording = read(spikes, channels=("7-9", "b*"))
    assert recording.channels == ("007", "8", "B2")
    assert events(recording)[:4] == [(0, "007"), (1, "8"), (2, "B2"), (4, "007")]
    assert "matches no channel: they are 007, 8, 10, B2" in refusal(spikes, channels=("C1",))


def test_units_pool_by_name_and_their_sites_follow(tmp_path, stim):
    table = stim("onset_s,site\n5,1b\n9,10\n")
    recording = read(spike_file(tmp_path, UNITS), pool_units=True, stim=table)
    assert recording.channels == ("1", "2", "10")
    assert recording.spikes.totals().tolist() == [51, 25, 25]
    assert [each.site for each in recording.stimulations] == ["1", "10"]


def test_units_pool_by_position(tmp_path, spikes):
    assert "give a --layout" in refusal(spikes, pool_units=True)
    layout = write(tmp_path / "layout.csv", "channel,x_um,y_um\n007,0,0\n8,5,0\nB2,0,0\n10,9,9\n")
    recording = read(spikes, pool_units=True, layout=layout)
    assert recording.channels == ("007", "8", "10")
    assert recording.positions_um.tolist() == [[0, 0], [5, 0], [9, 9]]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("onset_ms,site,duration_ms\n5500,8,120\n", {}),
        ("start_s,channel,stop_s\n5.5,8,5.62\n", {}),
        ("onset_s,site,duration_ms\n5.5,8.0,120\n", {}),
        ("5.5,8,0.12\n", {}),
        ("5.5\n", {"stim_site": "8", "stim_duration_ms": 120}),
        ("5,5\n", {"stim_site": "8", "stim_duration_ms": 120, "decimal": "comma"}),
        ("onset_s\n5,5\n", {"stim_site": "8", "stim_duration_ms": 120}),
        ("onset,site,duration\n5500,8,120\n", {"stim_time_unit": "ms"}),
        ("sample,site,duration\n5500,8,120\n", {"sample_rate_hz": 1000}),
    ],
)
def test_stimulation_tables(spikes, stim, text, options):
    assert trials(read(spikes, stim=stim(text), **options)) == [(5.5, 5.62, "8")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("onset_s,site\n", "no stimulation times"),
        ("5500\n9000\n", "--stim-time-unit"),
        ("0.005\n0.009\n", "--stim-time-unit"),
        ("5,5\n9,5\n", "--decimal"),
        ("NaN\n9.5\n", "'NaN', which is not a time"),
        ("onset_s,site\n5500,8\n", "no stimulation (5500 to 5500 s) falls within"),
        ("onset_s,site\n5,fibre\n", "no channel: fibre. The channels are 007, 8, 10, B2"),
        ("onset_s,site\n5,8\n,8\n", "line 3: onset_s is missing"),
        ("onset_s,site,duration_s\n5,8,-1\n", "before its onset"),
        ("onset_s,site,duration\n5,8,120\n10,8,120\n", "--stim-duration-ms"),
        ("onset_s,site,sham\n5,8,maybe\n", "true or false"),
        ("foo,bar\n5,8\n", "its columns are foo, bar"),
    ],
)
def test_doubtful_stimulation_tables(spikes, stim, text, cause):
    assert cause in refusal(spikes, stim=stim(text))


def test_sites_that_are_no_channel_need_a_flag(spikes, stim):
    recording = read(spikes, stim=stim("onset_s,site\n5,fibre\n9,7\n"), external_sites=True)
    assert [each.site for each in recording.stimulations] == ["fibre", "007"]
    assert noticed(recording, "took the stimulation site 7 for 007")
    assert noticed(recording, "not among the channels: fibre")


def test_shams_by_column_or_by_name(spikes, stim):
    recording = read(spikes, stim=stim("onset_s,site,sham\n1,8,no\n2,8,TRUE\n3,Sham,\n"))
    found = [(each.site, each.sham) for each in recording.stimulations]
    assert found == [("8", False), ("8", True), (None, True)]
    recording = read(spikes, stim=stim("1.5,8\n2.5,sham\n3.5,8\n"))
    assert [each.sham for each in recording.stimulations] == [False, True, False]


def test_flags_that_cannot_apply_are_not_ignored(spikes):
    assert "no events 'ttl2'" in refusal(spikes, ttl_line=2)
    assert "need stimulation times" in refusal(spikes, stim_site="8")
    assert "no unit is labelled good" in refusal(spikes, cluster_labels=("good",))
    assert "--bin-width-ms cannot apply" in refusal(spikes, bin_width_ms=10)


@pytest.mark.parametrize(
    "options",
    [
        {"sample_rate_hz": 0},
        {"bin_width_ms": float("nan")},
        {"start_s": 5, "stop_s": 5},
        {"rest_s": (9, 1)},
        {"stim": "stim.csv", "ttl_line": 1},
    ],
)
def test_impossible_options(options):
    with pytest.raises(RigError, match="--"):
        ReadOptions(**options)


def test_wells_come_from_names_only_on_a_plate(tmp_path):
    plate = spike_file(tmp_path, ["A1_11", "A1_12", "B2_11", "C3_44"])
    assert read(plate, channels=("A1_12", "B*")).wells == ("A1", "B2")
    assert read(spike_file(tmp_path, ["A1_11", "M1_12"])).wells is None


def test_shams_saved_as_floats(spikes, stim):
    recording = read(spikes, stim=stim("onset_s,site,sham\n1,8.0,0.0\n2,8.0,1.0\n"))
    assert [(each.site, each.sham) for each in recording.stimulations] == [
        ("8", False),
        ("8", True),
    ]


def test_a_site_is_not_given_twice(spikes, stim):
    assert "has a site (8)" in refusal(spikes, stim=stim("onset_s,site\n1,8\n"), stim_site="10")
