"""Units and electrodes are different things, though both may be numbered from 0."""

from datetime import UTC, datetime

import numpy as np
import pynwb
import pytest

from rig.recordings import sites
from tests.rig.recordings.formats.test_blackrock import nev
from tests.rig.recordings.samples import RATE, noticed, read, refusal, write

#: Electrode 2 has no unit, and electrode 3 has two.
ELECTRODE_OF_UNIT = [3, 0, 3, 1]
POSITIONS = [[0, 10 * electrode] for electrode in ELECTRODE_OF_UNIT]
UNITS = np.repeat(range(4), [10, 20, 30, 40])
TIMES_S = np.random.default_rng(0).permutation(100) + 0.5


def phy(folder):
    order = np.argsort(TIMES_S)
    np.save(folder / "spike_times.npy", (TIMES_S[order] * RATE).astype(int))
    np.save(folder / "spike_clusters.npy", UNITS[order])
    np.save(folder / "templates.npy", np.eye(4)[ELECTRODE_OF_UNIT][:, None] * [[0], [-1]])
    write(folder / "params.py", f"sample_rate = {RATE}\n")
    return folder, {}


def nwb(folder, placed=True, stimulated=None):
    file = pynwb.NWBFile("test", "id", datetime(2024, 1, 2, tzinfo=UTC))
    group = file.create_electrode_group("array", "array", "cortex", file.create_device("rig"))
    for _ in range(4):
        file.add_electrode(group=group, location="cortex")
    for unit, electrode in enumerate(ELECTRODE_OF_UNIT):
        lying = {"electrodes": [electrode]} if placed else {}
        file.add_unit(spike_times=np.sort(TIMES_S[unit == UNITS]), **lying)
    if stimulated is not None:
        file.add_trial_column("stim_site", "site", table=file.electrodes)
        file.add_trial(start_time=5.0, stop_time=5.1, stim_site=stimulated)
    with pynwb.NWBHDF5IO(folder / "a.nwb", "w") as writer:
        writer.write(file)
    return folder / "a.nwb", {}


def table(folder):
    rows = "".join(f"{t},{u},{ELECTRODE_OF_UNIT[u]}\n" for t, u in zip(TIMES_S, UNITS, strict=True))
    return write(folder / "a.csv", "time_s,unit,electrode\n" + rows), {"channel_column": "unit"}


def arrays(folder):
    electrode = np.take(ELECTRODE_OF_UNIT, UNITS)
    np.savez(folder / "a.npz", time_s=TIMES_S, unit=UNITS, electrode=electrode)
    return folder / "a.npz", {"arrays": ("time_s", "unit")}


@pytest.fixture(scope="module", params=[phy, nwb, table, arrays])
def sorting(request, tmp_path_factory):
    path, given = request.param(tmp_path_factory.mktemp("sorting"))
    return lambda **options: read(path, **given, **options)


def spikes_at_site(recording):
    """Which tells the units apart, whatever their channel is called. None if it is no channel."""
    recording = sites.as_channels(recording)
    assert sites.as_channels(recording) is recording
    totals = dict(zip(recording.channels, recording.spikes.totals().tolist(), strict=True))
    return totals.get(recording.stimulations[0].site)


@pytest.mark.parametrize(
    ("heading", "site", "options", "spikes"),
    [
        ("site", 1, {}, 40),
        ("site", 3, {}, 10 + 30),
        ("electrode", 2, {}, None),
        ("site", 3, {"pool_units": True}, 10 + 30),
        ("site", 2, {"pool_units": True}, None),
        ("site", 3, {"channels": ("1-3",)}, 30),
        ("unit", 1, {}, 20),
        ("unit", 1, {"pool_units": True}, 20),
        ("site", 1, {"site_ids": "units"}, 20),
    ],
)
def test_a_site_is_an_electrode_with_its_units(sorting, tmp_path, heading, site, options, spikes):
    stim = write(tmp_path / "stim.csv", f"onset_s,{heading}\n5,{site}\n")
    assert spikes_at_site(sorting(stim=stim, **options)) == spikes


def test_a_files_own_table_points_at_electrodes(tmp_path):
    assert spikes_at_site(read(nwb(tmp_path, stimulated=1)[0])) == 40
    unplaced = read(nwb(tmp_path, placed=False, stimulated=1)[0])
    assert spikes_at_site(unplaced) is None
    assert noticed(unplaced, "not among the channels: electrode 1")


def test_units_named_after_their_electrode(tmp_path):
    path = nev(tmp_path / "a.nev", [(1, 2, 1, 0), (2, 2, 2, 0), (3, 2, 2, 0), (RATE, 1, 1, 0)])
    stim = write(tmp_path / "stim.csv", "onset_s\n0.5\n")
    assert sites.as_channels(read(path, stim=stim, stim_site="2")).channels == ("1u1", "2")
    assert spikes_at_site(read(path, stim=stim, stim_site="2u2")) == 2
    assert read(path, channels=("2",)).channels == ("2u1", "2u2")


def test_a_range_is_the_same_as_its_list(sorting):
    assert (
        sorting(channels=("0-1",)).channels == sorting(channels=("0", "1")).channels == ("0", "1")
    )
    assert sorting(electrodes=("0-1",)).channels == ("1", "3")
    assert sorting(channels=("0-1",), pool_units=True).spikes.totals().tolist() == [20, 40]


def test_a_layout_says_whether_it_places_units_or_electrodes(sorting, tmp_path):
    def placed(heading, **options):
        rows = "".join(f"{n},0,{10 * n}\n" for n in range(4))
        layout = write(tmp_path / "layout.csv", f"{heading},x_um,y_um\n{rows}")
        return sorting(layout=layout, **options).positions_um.tolist()

    assert placed("electrode") == POSITIONS
    assert placed("unit") == placed("channel") == [[0, 0], [0, 10], [0, 20], [0, 30]]
    assert placed("channel", channels=("0", "1")) == [[0, 0], [0, 10]]


def test_a_layout_of_electrodes_cannot_place_units_that_have_none(tmp_path):
    layout = write(tmp_path / "layout.csv", "electrode,x_um,y_um\n0,0,0\n1,0,1\n2,0,2\n3,0,3\n")
    assert "does not say which electrode" in refusal(nwb(tmp_path, placed=False)[0], layout=layout)


@pytest.mark.parametrize(
    ("groups", "is_plate"), [(("well1", "well2"), True), (("A1", "F5"), False)]
)
def test_electrode_groups_may_be_wells(tmp_path, groups, is_plate):
    file = pynwb.NWBFile("test", "id", datetime(2024, 1, 2, tzinfo=UTC))
    device = file.create_device("rig")
    for number, name in enumerate(groups):
        file.add_electrode(group=file.create_electrode_group(name, "", "x", device), location="x")
        file.add_unit(spike_times=np.sort(TIMES_S[number == UNITS]), electrodes=[number])
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as writer:
        writer.write(file)
    assert read(tmp_path / "a.nwb").wells == (groups if is_plate else None)
