"""One module for each format, each with `read(path, options, progress) -> Recording`."""

import re
from pathlib import Path

from rig.errors import RigError
from rig.recordings import disk

# By suffix. Any other file is tried as a text table.
_MODULES = {
    ".nwb": "nwb",
    **dict.fromkeys([".nev", *(f".ns{number}" for number in range(1, 10))], "blackrock"),
    **dict.fromkeys([".plx", ".nex"], "plexon"),
    **dict.fromkeys([".npy", ".npz", ".mat"], "arrays"),
    **dict.fromkeys([".rhd", ".rhs"], "intan"),
    **dict.fromkeys([".h5", ".hdf5", ".bxr"], "hdf5"),
    ".oebin": "open_ephys",
    ".meta": "spikeglx",
}
_NOT_READ = {
    r"\.(pl2|nex5)": "save it as .plx or .nex",
    r"\.(xlsx?|ods)": "save the sheet as CSV",
    r"\.(pkl|pickle)": "a pickle can run code; save the arrays with numpy.savez",
    r"\.(cmp|json)": "if it is a layout, give it with --layout",
    r"\.spk": "export a spike list as CSV from the Axion software",
    r"\.brw": "detect its spikes in BrainWave, and give the .bxr file",
    r"\.(mcd|msrd|msrs)": "export it as HDF5 from Multi Channel DataManager",
    r"\.bin": "a SpikeGLX file needs its .meta file beside it; sort any other first",
    r"\.(continuous|spikes|smrx?)": "convert it to NWB, or sort it first",
}


def of(path: Path) -> tuple[str, Path]:
    """The module that reads a path, and the path to give it."""
    if not path.exists():
        raise RigError(f"{path} does not exist")
    if path.is_dir():
        return _of_folder(path)
    if not path.stat().st_size:
        raise RigError(f"{path} is empty")
    name, suffix = path.name.lower(), path.suffix.lower()
    sorted_here = disk.child(path.parent, "spike_clusters.npy", "spike_templates.npy")
    if name == "params.py" or (name == "spike_times.npy" and sorted_here):
        return "kilosort", path.parent
    if name == "spikes.npy" and disk.child(path.parent, "numpysorting_info.json"):
        return "libraries", path.parent
    if suffix == ".bin" and (meta := disk.child(path.parent, f"{path.stem}.meta")):
        return "spikeglx", meta
    for pattern, advice in _NOT_READ.items():
        if re.fullmatch(pattern, suffix):
            raise RigError(f"{path} is not a kind of recording that can be read: {advice}")
    return _MODULES.get(suffix, "tables"), path


def _of_folder(path: Path) -> tuple[str, Path]:
    if disk.child(path, "spike_times.npy"):
        return "kilosort", path
    for folder in (path, path / "sorting"):
        if disk.child(folder, "numpysorting_info.json", "sorting_cached.npz"):
            return "libraries", folder
    if path.suffix.lower() == ".zarr":
        raise RigError(
            f"{path} is a Zarr store, which is not read: save the sorting with "
            'format="numpy_folder", or load it and give it to rig.notebook.analyze'
        )
    if header := disk.child(path, "info.rhs", "info.rhd"):
        return "intan", header
    if disk.below(path, "structure.oebin"):
        return "open_ephys", path
    if any(each.with_suffix(".bin").exists() for each in disk.below(path, "*.ap.meta")):
        return "spikeglx", path
    if len(sortings := disk.below(path, "spike_times.npy")) == 1:
        return "kilosort", sortings[0].parent
    raise RigError(
        f"{path} is not one folder of Kilosort, SpikeInterface, Open Ephys, SpikeGLX or Intan: "
        "name the recording inside it"
    )


def is_table(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() not in _MODULES


def split_files(path: Path) -> list[Path]:
    """The files into which Intan's RHX split one recording, if this is their folder."""
    if not path.is_dir() or disk.child(path, "spike_times.npy", "info.rhs", "info.rhd"):
        return [path]
    files = sorted(each for each in path.iterdir() if _MODULES.get(each.suffix.lower()) == "intan")
    return files or [path]
