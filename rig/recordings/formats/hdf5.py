"""HDF5 files, told apart by what is in them. neo reads no spikes from any of these."""

from pathlib import Path

from rig.errors import RigError, import_extra
from rig.recordings import disk
from rig.recordings.formats import brainwave, maxwell, multi_channel, nwb
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Progress, Recording


def read(path: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    disk.check_magic(path, "an HDF5 file", b"\x89HDF")
    h5py = import_extra("h5py", "files")
    with disk.parsing(path, "HDF5 file"), h5py.File(path, "r") as file:
        if "McsHdf5ProtocolType" in file.attrs:
            return multi_channel.read(file, path, options, progress)
        if "mxw_version" in file or {"mapping", "proc0"} <= set(file):
            return maxwell.read(file, str(path), options)
        if "3BRecInfo" in file or any(name.startswith("Well_") for name in file):
            return brainwave.read(file, str(path))
        is_nwb = "nwb_version" in file.attrs
    if is_nwb:
        return nwb.read(path, options, progress)
    raise RigError(
        f"{path} is not an HDF5 file of MaxWell, Multi Channel Systems, 3Brain or NWB: "
        "convert it to NWB, or save its spikes as a table"
    )
