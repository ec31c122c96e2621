import numpy as np

from tests.rig.recordings.samples import events, noticed, read, refusal

TIMES_MS = {21: [10.0, 2500.4], 31: [7.2]}
TRUTH = [(0.0072, "31"), (0.01, "21"), (2.5004, "21")]


def export(path, shape=(-20,), mark="."):
    text = "MC_DataTool ASCII conversion\n\n"
    for electrode, times_ms in TIMES_MS.items():
        text += f"t    \tSpikes 1 {electrode} \tUnit\n[ms] \t[µV]\n"
        for time_ms in times_ms:
            for step, value in enumerate(shape, start=-int(np.argmin(shape))):
                text += f"{time_ms + 0.04 * step:<9.2f}\t{value:<9.2f}\t0\n".replace(".", mark)
            text += "\n"
    path.write_text(text, "cp1252", newline="\r\n")
    return path


def test_a_row_for_each_spike(tmp_path):
    assert events(read(export(tmp_path / "a.txt"))) == TRUTH
    assert events(read(export(tmp_path / "a.txt", mark=","))) == TRUTH


def test_a_cut_out_is_one_spike(tmp_path):
    recording = read(export(tmp_path / "a.txt", (1, -9, -40, 12, 3)))
    assert events(recording) == TRUTH
    assert noticed(recording, "cut-outs")


def test_voltage_and_damage_are_named(tmp_path):
    whole = (path := export(tmp_path / "a.txt")).read_bytes()
    path.write_bytes(whole.replace(b"Spikes 1", b"El"))
    assert "not of a spike stream" in refusal(path)
    path.write_bytes(whole[:-8])
    assert "line 11 should have 3 numbers" in refusal(path)
