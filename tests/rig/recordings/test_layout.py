import probeinterface
import pytest

from rig.errors import RigError
from rig.recordings import read_layout, read_positions
from tests.rig.recordings.samples import write

MAP = "// comment\nArray 1025\n//col\trow\n0\t9\tC\t1\telec96\t\n\t\t\n2 1 A 3 elec7\n"


def test_a_blackrock_channel_comes_from_bank_and_pin(tmp_path):
    path = write(tmp_path / "array.CMP", MAP)
    assert read_positions(path) == {"65": (0, 3600), "3": (800, 400)}
    assert read_layout(path, ["elec7"]).tolist() == [[800, 400]]
    with pytest.raises(RigError, match="no position: 96"):
        read_layout(path, ["96"])


def test_a_probe_file_uses_its_wiring_if_it_has_any(tmp_path):
    probe = probeinterface.Probe(si_units="mm")
    probe.set_contacts([[0, 0], [0, 0.25], [0, 0.5]], contact_ids=["a", "b", "c"])
    probeinterface.write_probeinterface(tmp_path / "bare.json", probe)
    assert read_positions(tmp_path / "bare.json") == {"a": (0, 0), "b": (0, 250), "c": (0, 500)}
    probe.set_device_channel_indices([1, -1, 0])
    probeinterface.write_probeinterface(tmp_path / "wired.json", probe)
    assert read_positions(tmp_path / "wired.json") == {"1": (0, 0), "0": (0, 500)}


def test_a_table_in_millimetres_that_a_spreadsheet_stripped_of_zeros(tmp_path):
    path = write(tmp_path / "layout.csv", "id,x_mm,y_mm\n7,0.5,1\n8,0,0\n")
    assert read_layout(path, ["007"]).tolist() == [[500, 1000]]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", "channel,x_um,y_um\n0,0,0\n1,0,9\n", "no position: 2. .* no channel: 0"),
        ("a.csv", "channel,x_um,y_um\n1,0,0\n1,0,9\n", "two positions"),
        ("a.csv", "channel,x_um,y_um\n1,0,0\n2,0,\n", "line 3: y_um is missing"),
        ("a.csv", "channel,x_um\n1,0\n", "its columns are channel, x_um"),
        ("a.cmp", MAP + "3 1 A", "line 7"),
        ("a.cmp", "only a description\n", "no positions"),
        ("a.json", '{"probes": [', "truncated"),
        ("a.json", '{"name": 1}', "not a probeinterface file"),
    ],
)
def test_bad_layouts(tmp_path, name, text, cause):
    with pytest.raises(RigError, match=cause):
        read_layout(write(tmp_path / name, text), ["1", "2"])


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("formats/96ChannelDefaultMapping.cmp", 96),
        ("formats/128ChannelManufacturerMapping.cmp", 128),
        ("formats/ASSY-156-P-1.json", 64),
        ("retina/layout.csv", 54),
    ],
)
def test_public_layouts(shared_data, name, count):
    assert len(read_positions(shared_data / name)) == count
