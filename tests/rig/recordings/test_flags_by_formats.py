"""Every reading flag changes what is read, or is refused, in every format."""

from dataclasses import fields

import pytest

from rig.errors import RigError
from rig.recordings import ReadOptions
from tests.rig.recordings.every_format import FORMATS
from tests.rig.recordings.samples import events, read, write


def outcome(recording):
    positions = recording.positions_um
    return (
        recording.channels,
        events(recording),
        recording.spikes.observed.tolist(),
        recording.stimulations,
        recording.rest_ticks,
        recording.wells,
        None if positions is None else positions.tolist(),
    )


def contrary_values(recording, folder):
    """For each option, a value that is not what the file says or the reader would assume."""
    start_s, stop_s = recording.span_s
    middle_s = (start_s + stop_s) / 2
    places = "".join(f"{name},{n},-7\n" for n, name in enumerate(recording.channels))
    return {
        "stim": write(folder / "stim.csv", f"onset_s\n{middle_s}\n"),
        "layout": write(folder / "layout.csv", "channel,x_um,y_um\n" + places),
        "start_s": middle_s,
        "stop_s": middle_s,
        "rest_s": (start_s, middle_s),
        "channels": recording.channels[:1],
        "electrodes": (recording.electrodes or recording.channels)[:1],
        "cluster_labels": ("good",),
        "pool_units": True,
        "wells": ("B1",),
        "ignore_wells": True,
        "time_unit": "ms",
        "sample_rate_hz": 12_345,
        "bin_width_ms": 7,
        "arrays": ("other",),
        "restarts": "join",
        "channel_axis": "rows",
        "time_column": "2",
        "channel_column": "1",
        "decimal": "comma",
        "threshold_sd": 3,
        "ttl_line": 2,
        "ttl_polarity": "low",
        "stim_events": "Laser",
        "stim_time_unit": "ms",
        "stim_duration_ms": 30,
        "stim_site": recording.channels[0],
        "site_ids": "units",
        "train_gap_ms": 1,
        "external_sites": True,
    }


# Here the flag is applied, and these files give it nothing to change.
ALREADY_SO = {
    ("MC_DataTool", "time_unit"),
    ("Intan", "external_sites"),
    *((name, "pool_units") for name in ("NEV", "Open Ephys", "MC_DataTool", "MaxWell")),
    ("Multi Channel Systems", "pool_units"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_no_flag_is_ignored(tmp_path_factory, name):
    path, needed = FORMATS[name](tmp_path_factory.mktemp("source"))
    plain = read(path, **needed)
    values = contrary_values(plain, tmp_path_factory.mktemp("tables"))
    assert values.keys() == {field.name for field in fields(ReadOptions)}
    ignored = set()
    for option, value in values.items():
        try:
            if outcome(read(path, **needed | {option: value})) == outcome(plain):
                ignored.add((name, option))
        except RigError:
            continue
    assert ignored == {each for each in ALREADY_SO if each[0] == name}
