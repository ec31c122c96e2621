import pytest

from rig.config.protocol_file import presets
from rig.safety.units import unit_doubts
from rig.wire import BiphasicTrain, LightPulse
from tests.rig.support import SHORT_PROTOCOL, fcf_rig


def train(**fields):
    return BiphasicTrain(**{"amplitude_ua": 15} | fields)


@pytest.mark.parametrize(
    ("stimulus", "advice"),
    [
        (train(amplitude_ua=0.015), "0.015 mA, write 15"),
        (train(amplitude_ua=15e-6), "1.5e-05 A, write 15"),
        (train(phase_width_us=0.2), "0.2 ms, write 200"),
        (train(phase_width_us=2e-4), "0.0002 s, write 200"),
        (train(interphase_us=0.05), "0.05 ms, write 50"),
        (train(duration_ms=0.12), "0.12 s, write 120"),
        (train(frequency_hz=0.2), "0.2 kHz, write 200"),
        (LightPulse(power_mw=0.002, duration_ms=5), "0.002 W, write 2"),
        (LightPulse(power_mw=2, duration_ms=0.1), "0.1 s, write 100"),
    ],
)
def test_the_likely_unit_is_named(stimulus, advice):
    (doubt,) = unit_doubts(stimulus)
    assert doubt.endswith(f"if you meant {advice}")


@pytest.mark.parametrize(
    "stimulus",
    [
        train(amplitude_ua=1, phase_width_us=25),
        train(duration_ms=0.4),
        train(frequency_hz=0.5, duration_ms=10_000),
        LightPulse(power_mw=0.1, duration_ms=1),
    ],
)
def test_small_stimuli_in_real_use_pass(stimulus):
    assert unit_doubts(stimulus, period_s=30) == []


def test_check_warns(tmp_path):
    text = SHORT_PROTOCOL.replace("= 15", "= 0.015") + "[timing]\nperiod_s = 5000"
    (tmp_path / "p.toml").write_text(text)
    printed = fcf_rig("check", tmp_path / "p.toml")
    assert printed.count("Warning:") == 2 and "0.015 mA" in printed and "5000 ms" in printed


@pytest.mark.parametrize(
    ("preset", "old", "new"),
    [
        ("dose-response", "[dose]", "[dose]\nsite = 97"),
        ("short-loop", "[trials]", "[trials]\nsites = [97]"),
    ],
)
def test_check_refuses_a_site_that_the_layout_lacks(tmp_path, preset, old, new):
    rows = [f"{k},{k % 4 * 400},{k // 4 * 400}" for k in range(1, 17)]
    (tmp_path / "map.csv").write_text("\n".join(["channel,x_um,y_um", *rows]))
    rig = 'layout = "map.csv"\ndevice.address = "tcp://127.0.0.1:9"\n'
    (tmp_path / "rig.toml").write_text(rig + "limits.current.electrode_area_um2 = 2000")
    (tmp_path / "p.toml").write_text(presets()[preset].replace(old, new))
    assert "'97'" in fcf_rig("check", "p.toml", "--rig", "rig.toml", cwd=tmp_path, ok=False)
