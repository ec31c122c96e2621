"""Versions of pycbsdk whose clock cannot be trusted."""

import sys

import pytest

from rig.bridges.assembly import open_bridge
from rig.config.rig_file import rig_settings
from rig.errors import RigError
from sim_hardware.emulators.fake_pycbsdk import fake_module
from tests.rig.bridges import rigs


@pytest.mark.parametrize(
    ("version", "message"),
    [("9.12.0", "9.12.0, but 10.3 or later"), ("10.2.0", "10.3"), ("0.0.0", "times real time")],
)
def test_a_library_that_leaves_ticks_unconverted_is_refused(version, message, tmp_path):
    with rigs.emulated(tmp_path, "blackrock", first_sample=10**9) as rack:
        port = rack.recorder.port.number
        sys.modules["pycbsdk"] = fake_module(port, version, converts_ticks=False)
        with pytest.raises(RigError, match=message):
            open_bridge(rig_settings(rack.rig, "rig"))
