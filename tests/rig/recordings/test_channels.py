"""Channels are neither merged nor invented."""

import struct

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from tests.rig.recordings.formats.test_blackrock import PACKETS, nev
from tests.rig.recordings.samples import events, noticed, read, refusal, trials, write

RANDOM = np.random.default_rng(0)
TIMES_S = np.sort(RANDOM.uniform(0, 60, 400)).round(5)
NUMBER, GROUP = RANDOM.integers(1, 3, (2, 400))
WELL = np.array(["", "A1", "B2"])[GROUP]
COUNTS = RANDOM.poisson(0.5, (300, 4))


@pytest.fixture(params=["a.csv", "a.npz", "a.mat"])
def save(request, tmp_path):
    def saved(**columns):
        columns, path = {"time_s": TIMES_S, **columns}, tmp_path / request.param
        if path.suffix == ".csv":
            pd.DataFrame(columns).to_csv(path, index=False)
        elif path.suffix == ".npz":
            np.savez(path, **columns)
        else:
            savemat(path, columns)
        return path

    return saved


@pytest.mark.parametrize("heading", ["well", "Well_Label", "dish"])
def test_wells_that_share_electrode_numbers(save, heading):
    recording = read(save(electrode=NUMBER, **{heading: WELL}))
    assert recording.channels == ("A1_1", "A1_2", "B2_1", "B2_2")
    assert recording.wells == ("A1", "A1", "B2", "B2")
    assert recording.spikes.totals().tolist() == np.bincount(2 * GROUP + NUMBER)[3:].tolist()


def test_ids_that_already_differ_by_well_are_kept(save):
    recording = read(save(electrode=10 * GROUP + NUMBER, well=WELL))
    assert (recording.channels, recording.wells) == (
        ("11", "12", "21", "22"),
        ("A1",) * 2 + ("B2",) * 2,
    )


@pytest.mark.parametrize("heading", ["probe", "shank_id", "tetrode"])
def test_probes_that_share_numbers_are_one_preparation(save, heading):
    recording = read(save(unit=NUMBER, **{heading: GROUP}))
    assert (recording.channels, recording.wells) == (("1_1", "1_2", "2_1", "2_2"), None)


def test_units_numbered_within_their_electrode(save):
    path = save(electrode=GROUP, unit=NUMBER)
    chosen = {"channel_column": "unit"} if path.suffix == ".csv" else {"arrays": ("time_s", "unit")}
    assert read(path, **chosen).channels == ("1u1", "1u2", "2u1", "2u2")


def test_a_column_that_might_tell_channels_apart_is_named(save):
    assert noticed(read(save(channel=NUMBER, side=GROUP)), "side (")


@pytest.mark.parametrize("labels", [NUMBER, NUMBER * 1.0, np.array(["", "1", "2"])[NUMBER]])
def test_labels_under_an_unknown_name_are_never_one_channel(tmp_path, labels):
    np.savez(tmp_path / "a.npz", st=TIMES_S, clu=labels)
    assert read(tmp_path / "a.npz").channels == ("1", "2")
    np.savez(tmp_path / "a.npz", st=TIMES_S, clu=labels, kind=GROUP)
    assert "--array st,clu" in refusal(tmp_path / "a.npz")
    pd.DataFrame({"st": TIMES_S, "who": WELL, "kind": "x"}).to_csv(tmp_path / "a.csv", index=False)
    assert "--channel-column" in refusal(tmp_path / "a.csv")


def test_sites_and_positions_within_wells(tmp_path):
    pd.DataFrame({"time_s": TIMES_S, "well": WELL, "ch": NUMBER}).to_csv(tmp_path / "a.csv")
    stim = write(tmp_path / "stim.csv", "onset_s,well,electrode\n5,B2,1\n")
    layout = write(tmp_path / "layout.csv", "electrode,x_um,y_um\n1,0,0\n2,0,200\n")
    recording = read(tmp_path / "a.csv", stim=stim, layout=layout)
    assert trials(recording) == [(5, 5, "B2_1")]
    assert recording.positions_um[:, 1].tolist() == [0, 200, 0, 200]


def test_markers_among_units_are_events(tmp_path):
    text = (
        "sig1a\tStimCh_unit_2\tSweep_Start\tEVT01\tsig1a_wf\n1.5\t2.5\t0\t2\t1.5\n3.5\t\t\t\t3.5\n"
    )
    recording = read(write(tmp_path / "a.txt", text), stim_events="EVT01")
    assert events(recording) == [(1.5, "sig1a"), (2.5, "StimCh_unit_2"), (3.5, "sig1a")]
    assert (trials(recording), recording.span_s[0]) == ([(2, 2, None)], 1.5)


def test_markers_beside_counts(tmp_path):
    frame = pd.DataFrame(COUNTS, columns=list("abcd")).assign(trial=7, stim=0.5)
    frame.reset_index().to_csv(tmp_path / "a.csv")
    assert read(tmp_path / "a.csv", bin_width_ms=20).channels == tuple("abcd")


def test_a_blackrock_analog_input_is_no_electrode(tmp_path):
    data = bytearray((path := nev(tmp_path / "a.nev", PACKETS)).read_bytes())
    data[336:368] = struct.pack("<8sH16s6x", b"NEUEVLBL", 10, b"ainp1")
    path.write_bytes(data)
    assert read(path).channels == ("1", "2")
    assert len(trials(read(path, stim_events="ainp1"))) == sum(each[1] == 10 for each in PACKETS)


@pytest.mark.parametrize("ids", [[0, 2, 5, 9], [40, 3, 17, 8]])
@pytest.mark.parametrize(
    ("index", "options", "start_s"),
    [
        (None, {"bin_width_ms": 20}, 0),
        (np.arange(300), {"bin_width_ms": 20}, 0),
        (5 + np.arange(300) / 50, {"bin_width_ms": 20}, 5),
        (5 + np.arange(300) / 50, {"time_unit": "s"}, 5),
        (5 + np.arange(300) / 50, {"time_unit": "s", "time_column": "1"}, 5),
    ],
)
def test_counts_from_pandas_with_numbers_for_a_header(tmp_path, ids, index, options, start_s):
    pd.DataFrame(COUNTS, index, ids).to_csv(tmp_path / "a.csv", index=index is not None)
    recording = read(tmp_path / "a.csv", **options)
    assert recording.channels == tuple(map(str, sorted(ids)))
    assert (recording.spikes.binned(20_000)[0] == COUNTS[:, np.argsort(ids)]).all()
    assert recording.span_s == (start_s, start_s + 6)


def test_wells_in_a_row_and_a_column(save):
    recording = read(save(row=np.array(["", "A", "B"])[GROUP], column=GROUP, electrode=NUMBER))
    assert recording.channels == ("A1_1", "A1_2", "B2_1", "B2_2")
    assert recording.wells == ("A1", "A1", "B2", "B2")


def test_numbered_cultures_are_wells(save):
    assert read(save(culture=GROUP, electrode=NUMBER)).wells == ("1", "1", "2", "2")


def test_ids_that_seldom_repeat_are_still_ids(tmp_path):
    np.savez(tmp_path / "a.npz", time_s=TIMES_S, gid=np.arange(400) % 300)
    assert len(read(tmp_path / "a.npz").channels) == 300


@pytest.mark.parametrize("absent", ["NaN", "#REF!"])
def test_no_value_is_no_channel(tmp_path, absent):
    recording = read(write(tmp_path / "a.csv", f"time_s,channel\n1,7\n2,{absent}\n3,8\n"))
    assert recording.channels == ("7", "8") and noticed(recording, "line 3")


def test_a_marker_that_we_do_not_know_is_pointed_out(tmp_path):
    names = ["sig1a", "sig2a", "sig3a", "sig4a", "AllFile", "Puff"]
    pd.DataFrame(dict.fromkeys(names, TIMES_S)).to_csv(tmp_path / "a.csv", index=False)
    recording = read(tmp_path / "a.csv")
    assert "AllFile" not in recording.channels and noticed(recording, "have numbers: Puff")


@pytest.mark.parametrize("has_ids", [True, False])
def test_counts_with_a_row_for_each_channel(tmp_path, has_ids):
    path = tmp_path / "a.csv"
    pd.DataFrame(COUNTS.T, index=[5, 6, 7, 9]).to_csv(path, index=has_ids)
    assert "--channel-axis" in refusal(path, bin_width_ms=10)
    recording = read(path, bin_width_ms=10, channel_axis="rows")
    assert recording.channels == (("5", "6", "7", "9") if has_ids else ("1", "2", "3", "4"))
    assert np.array_equal(recording.spikes.binned(10_000)[0], COUNTS)


def test_numbers_for_a_header_in_any_order_or_with_a_comma_after(tmp_path):
    counts = pd.DataFrame(RANDOM.poisson(0.5, (1000, 5)), columns=[3, 1, 2, 5, 4])
    with_commas = counts.to_csv(lineterminator="\n").replace("\n", ",\n")
    for text in (counts.to_csv(index=False), with_commas):
        recording = read(write(tmp_path / "a.csv", text), bin_width_ms=10)
        assert recording.spikes.totals().tolist() == counts.sum().sort_index().tolist()


@pytest.mark.parametrize("stem", ["ch", "channel", "channelé", "a long name, "])
def test_ids_that_differ_only_at_their_end(tmp_path, stem):
    path = write(tmp_path / "a.csv", f'time_s,channel\n1,"{stem}1"\n2,"{stem}2"\n')
    assert read(path).channels == (f"{stem}1", f"{stem}2")
