"""A small file of each format, and the options without which it cannot be read."""

import numpy as np
import pandas as pd
from scipy.io import savemat

from tests.rig.recordings import test_sites
from tests.rig.recordings.formats import (
    test_blackrock,
    test_hdf5,
    test_intan,
    test_libraries,
    test_mc_datatool,
    test_open_ephys,
    test_plexon,
    test_spikeglx,
)
from tests.rig.recordings.samples import RATE, known_spikes, voltage_with_spikes

SAMPLES, CHANNELS = known_spikes()
COLUMNS = {"time_s": SAMPLES / RATE, "channel": CHANNELS}
COUNTS = np.random.default_rng(0).poisson(1, (200, 3))


def _saved(name, save, **options):
    def make(folder):
        save(folder / name)
        return folder / name, options

    return make


def _table(name, columns, **options):
    return _saved(name, lambda path: pd.DataFrame(columns).to_csv(path, index=False), **options)


_VOLTAGE = [(0, voltage_with_spikes(test_blackrock.TROUGHS, RATE))]
FORMATS = {
    "spike list": _table("a.csv", COLUMNS),
    "gzipped list": _table("a.csv.gz", COLUMNS),
    "counts": _table("a.csv", dict(zip("abc", COUNTS.T, strict=True)), bin_width_ms=50),
    "times by unit": _table("a.csv", {"a": SAMPLES[::2] / RATE, "b": SAMPLES[1::2] / RATE}),
    "MC_DataTool": _saved("a.txt", test_mc_datatool.export),
    "npy": _saved("a.npy", lambda path: np.save(path, COUNTS), bin_width_ms=50),
    "npz": _saved("a.npz", lambda path: np.savez(path, **COLUMNS)),
    "mat": _saved("a.mat", lambda path: savemat(path, COLUMNS)),
    "pynapple": _saved("a.npz", test_libraries.ts_group),
    "SpikeInterface": _saved("a", test_libraries.sorting_folder),
    "Phy": test_sites.phy,
    "NWB": test_sites.nwb,
    "NEV": _saved("a.nev", lambda path: test_blackrock.nev(path, test_blackrock.PACKETS)),
    "NSx": _saved("a.ns6", lambda path: test_blackrock.nsx(path, _VOLTAGE)),
    "Plexon": _saved("a.plx", test_plexon.plx),
    "NeuroExplorer": _saved("a.nex", test_plexon.nex),
    "Open Ephys": _saved("a", test_open_ephys.detector),
    "Intan": _saved("a.rhs", test_intan.intan),
    "SpikeGLX": _saved("a", test_spikeglx.run),
    "MaxWell": _saved("a.h5", test_hdf5.maxwell),
    "Multi Channel Systems": _saved("a.h5", test_hdf5.multi_channel),
    "3Brain": _saved("a.bxr", test_hdf5.brainwave),
}
