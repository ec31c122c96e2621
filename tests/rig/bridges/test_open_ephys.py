"""The GUI's traps: a headless plugin, a detector that lags, and other plugins' events."""

from contextlib import closing

import pytest

from rig import wire
from rig.bridges.acquisition.open_ephys import OpenEphys
from rig.bridges.assembly import open_bridge
from rig.config.hardware import OpenEphysSettings
from rig.config.rig_file import rig_settings
from rig.errors import RigError
from sim_hardware.emulators.bench import Output
from sim_hardware.emulators.open_ephys import BOARD_NODE
from sim_hardware.emulators.rack import SYNC_LINE
from tests.rig.bridges import rigs
from tests.rig.bridges.rigs import wait_for


def test_every_spike_comes_from_a_headless_gui_at_a_low_sample_rate(tmp_path):
    with rigs.emulated(tmp_path, "open-ephys", stated_rate_hz=10_000) as rack:
        with closing(OpenEphys(OpenEphysSettings(**rack.rig["acquisition"]))) as reader:
            reader.connect()
            batches = [wait_for(reader.read) for _ in range(20)]
        assert not rack.recorder.has_crashed
    rigs.assert_true_to_tissue(
        [wire.SpikeFrame.of(b.start_tick, b.stop_tick, b.ticks, b.channel_indices) for b in batches]
    )


def test_another_plugins_events_are_not_the_sync_line(tmp_path):
    with rigs.emulated(tmp_path, "open-ephys") as rack:
        rack.rig["acquisition"] |= {"sync_line": SYNC_LINE, "sync_node": BOARD_NODE}
        with rigs.bridged(rack) as client:
            rack.recorder.foreign_pulses.append((104, SYNC_LINE))
            client.listen(0.2)
            rack.bench.put_out([stray := Output(0, 300, line=SYNC_LINE)])
            client.until(lambda: client.of(wire.Marker))
    assert [each.onset_tick for each in client.of(wire.Marker)] == [stray.onset_tick]


def test_two_plugins_on_the_sync_line_end_a_bridge_that_was_not_told_which(tmp_path):
    with rigs.emulated(tmp_path, "open-ephys") as rack:
        rack.rig["acquisition"] |= {"sync_line": SYNC_LINE}
        with closing(open_bridge(rig_settings(rack.rig, "rig"))) as bridge:
            rack.recorder.foreign_pulses += [(104, SYNC_LINE), (BOARD_NODE, SYNC_LINE)]
            with pytest.raises(RigError, match=r"100 and 104 .* acquisition\.sync_node"):
                wait_for(lambda: list(bridge.read(None)) and False, 10)
