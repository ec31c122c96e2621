import numpy as np
import pytest

from tests.rig.recordings.samples import events, read, refusal, trials, voltage_with_spikes, write

RATE, SECONDS = 10_000, 8
ONSETS_S = np.array([2.2, 4.4, 6.6])


def square(times_s):
    return times_s % 1 >= 0.5


def stream(path, samples, **meta):
    path.parent.mkdir(parents=True, exist_ok=True)
    samples.astype("<i2").tofile(path)
    meta |= {"nSavedChans": samples.shape[1], "fileSizeBytes": 2 * samples.size}
    write(path.with_suffix(".meta"), "".join(f"{key}={value}\n" for key, value in meta.items()))
    return path


def run(folder, has_sync=True, is_analog=False):
    """The card starts 20 ms after the probe, and its crystal is 0.5 % fast."""
    sync = square(np.arange(RATE * SECONDS) / RATE) * has_sync << 6
    voltage = voltage_with_spikes([[3000], [50_000]], len(sync))
    names = {"~snsChanMap": "(384,384,1)(AP4;4:4)(AP9;9:9)(SY0;768:768)"}
    samples = np.column_stack([voltage, sync])
    probe = stream(folder / "r_g0_imec0/r_g0_t0.imec0.ap.bin", samples, imSampRate=RATE, **names)
    true_s = 0.02 + np.arange(5000 * SECONDS) / 5025
    is_on = ((true_s[:, None] >= ONSETS_S) & (true_s[:, None] < ONSETS_S + 0.1)).any(axis=1)
    stream(
        folder / "r_g0_t0.nidq.bin",
        np.column_stack(
            [20_000 * square(true_s), is_on << 1 | square(true_s) * (not is_analog) << 3]
        ),
        niSampRate=5000,
        niAiRangeMax=5,
        syncNiChan=0 if is_analog else 3,
        syncNiChanType=int(is_analog),
        syncNiThresh=1.1,
        **{"~snsChanMap": "(0,0,1,1,1)(XA0;0:0)(XD0;1:1)"},
    )
    return probe


@pytest.mark.parametrize("is_analog", [False, True])
def test_the_cards_events_move_to_the_probes_clock(tmp_path, is_analog):
    run(tmp_path, is_analog=is_analog)
    recording = read(tmp_path, ttl_line=2, threshold_sd=6)
    assert [(round(t, 3), name) for t, name in events(recording)] == [(0.3, "4"), (5, "9")]
    assert [each[0] for each in trials(recording)] == pytest.approx(ONSETS_S, abs=0.0004)


def test_without_sync_pulses_they_are_refused(tmp_path):
    assert "NI card's clock" in refusal(run(tmp_path, has_sync=False), ttl_line=2)


def test_a_sorting_beside_the_probe_is_used(tmp_path):
    (sorting := run(tmp_path).parent / "kilosort4").mkdir()
    np.save(sorting / "spike_times.npy", [3000, 6000])
    np.save(sorting / "spike_clusters.npy", [5, 5])
    recording = read(tmp_path)
    assert (events(recording), recording.span_s) == ([(0.3, "5"), (0.6, "5")], (0, SECONDS))


def test_a_channel_map_without_its_tilde(tmp_path):
    meta = run(tmp_path).with_suffix(".meta")
    write(meta, meta.read_text().replace("~", ""))
    assert read(meta).channels == ("4", "9")
