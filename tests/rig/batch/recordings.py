"""Tiny recordings, and a comparison of two output folders."""

import json

import numpy as np

QUICK = ("--set", "estimator.surrogates=19", "--set", "estimator.compare=['correlation']")


def write_recording(path, seed=0, channels=5, stimulated=False):
    """40 s in which channel 1 drives the others. The first, 0, is nearly silent."""
    rng = np.random.default_rng(seed)
    driver = rng.uniform(0, 40, 500)
    trains = [[20.0], driver]
    trains += [
        np.r_[rng.uniform(0, 40, 300), rng.normal(rng.choice(driver, 40 * channel) + 0.02, 0.004)]
        for channel in range(2, channels)
    ]
    rows = sorted((time, channel) for channel, train in enumerate(trains) for time in train)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("time_s,channel\n" + "".join(f"{time:.4f},{name}\n" for time, name in rows))
    if stimulated:
        onsets = "".join(f"{30 + seed / 10 + trial},1,0.1\n" for trial in range(6 + seed))
        path.with_name(f"{path.stem}_stim.csv").write_text(f"onset_s,site,duration_s\n{onsets}")
    return path


def assert_same_results(folder, reference):
    def listed(root):
        return {path.relative_to(root) for path in root.rglob("[!.]*")}

    assert listed(folder) == listed(reference)
    assert json.loads((folder / "summary.json").read_bytes()) == json.loads(
        (reference / "summary.json").read_bytes()
    )
    for path in reference.glob("*.npz"):
        with np.load(path) as expected, np.load(folder / path.name) as found:
            assert found.files == expected.files
            for name in expected.files:
                np.testing.assert_array_equal(found[name], expected[name], strict=True)
