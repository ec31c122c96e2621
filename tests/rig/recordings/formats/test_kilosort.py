import numpy as np
import pytest

from tests.rig.recordings.samples import RATE, events, expected, known_spikes, read, refusal, write

SAMPLES, CLUSTERS = known_spikes()


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "spike_times.npy", SAMPLES.astype(np.uint64)[:, None])
    np.save(tmp_path / "spike_clusters.npy", CLUSTERS.astype(np.int32))
    write(tmp_path / "params.py", "dat_path = 'C:\\Users\\x.bin'\nsample_rate = 30000.  # Hz\n")
    return tmp_path


def test_a_folder_or_a_file_in_it(folder):
    for path in (folder, folder / "params.py", folder / "spike_times.npy"):
        assert events(read(path)) == expected(SAMPLES / RATE, CLUSTERS)


def test_params_is_never_run(folder):
    code = f"open({str(folder / 'ran')!r}, 'w')\nsample_rate = 3 * 10000\n"
    write(folder / "params.py", code)
    assert "--sample-rate" in refusal(folder)
    assert not (folder / "ran").exists()
    assert read(folder, sample_rate_hz=25_000).spikes.ticks_per_second == 25_000


def test_curation_overrides_the_sorters_labels(folder):
    write(folder / "cluster_KSLabel.tsv", "cluster_id\tKSLabel\n1\tgood\n2\tgood\n10\tmua\n")
    write(folder / "cluster_group.tsv", "cluster_id\tgroup\n2\tnoise\n")
    assert read(folder).labels == ("good", "noise", "mua")
    assert read(folder, cluster_labels=("Good", "mua")).channels == ("1", "10")
    assert "good (1), mua (1), noise (1)" in refusal(folder, cluster_labels=("best",))


def test_a_unit_lies_where_its_template_is_largest(folder):
    templates = np.zeros((3, 5, 2))
    templates[[0, 1, 2], 2, [1, 1, 0]] = -1
    np.save(folder / "templates.npy", templates)
    np.save(folder / "spike_templates.npy", np.searchsorted([1, 2, 10], CLUSTERS))
    np.save(folder / "channel_map.npy", np.array([[4, 7]]))
    np.save(folder / "channel_positions.npy", np.array([[0, 20], [16, 40]]))
    assert read(folder).positions_um.tolist() == [[16, 40], [16, 40], [0, 20]]
    assert read(folder, pool_units=True).channels == ("4", "7")


def test_cluster_numbers_are_not_taken_for_electrodes(folder):
    layout = write(folder / "a.cmp", "array\n0 0 A 1\n1 0 A 2\n2 0 A 10\n")
    assert "does not say which electrode" in refusal(folder, layout=layout)


def test_missing_stale_and_truncated_files(folder):
    np.save(folder / "spike_clusters.npy", CLUSTERS[:-1])
    assert "300 and 299 entries" in refusal(folder)
    (folder / "spike_clusters.npy").unlink()
    assert "lacks spike_clusters.npy" in refusal(folder)
    (times := folder / "spike_times.npy").write_bytes(times.read_bytes()[:-9])
    assert "truncated" in refusal(folder)
