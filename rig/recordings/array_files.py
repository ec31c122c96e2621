"""The variables in a NumPy or MATLAB file, by name. Fields of structures are `outer.inner`."""

import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig.errors import import_extra
from rig.recordings import disk

Variable = NDArray | list[NDArray]
"""An array with no axis of length 1, or a cell array of numeric vectors."""

_MAX_NESTING = 8
_MATLAB_BYTES = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def load(path: Path, unread: list[str]) -> dict[str, Variable]:
    """`unread` is given the names of pickled members, which are never loaded."""
    match path.suffix.lower():
        case ".npy":
            values = disk.load_npy(path)
            disk.check_size(values.nbytes, str(path))
            return dict(_flatten(path.stem, values))
        case ".npz":
            return dict(_flatten("", _npz(path, unread)))
    disk.check_magic(path, "a MATLAB file of version 5 or later", b"MATLAB", b"\x89HDF")
    with path.open("rb") as file:
        is_hdf5 = file.read(10).startswith((b"MATLAB 7.3", b"\x89HDF"))
    with disk.parsing(path, "MATLAB file"):
        if is_hdf5:
            with import_extra("h5py", "files").File(path, "r") as file:
                return dict(_flatten("", _from_hdf5(file, path, 0)))
        from scipy.io import loadmat, whosmat

        for name, shape, kind in whosmat(path):
            if kind in _MATLAB_BYTES:
                disk.check_size(math.prod(shape) * _MATLAB_BYTES[kind], f"{path}: {name}")
        variables = loadmat(path, simplify_cells=True)
        return dict(_flatten("", {k: v for k, v in variables.items() if not k.startswith("__")}))


def _npz(path: Path, unread: list[str]) -> dict[str, NDArray]:
    disk.check_magic(path, "a NumPy archive", b"PK")
    with disk.parsing(path, "NumPy archive"):
        with zipfile.ZipFile(path) as archive:
            disk.check_size(sum(member.file_size for member in archive.infolist()), str(path))
        variables = {}
        with np.load(path, allow_pickle=False) as archive:
            for name in archive:
                try:
                    variables[name] = archive[name]
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    unread.append(name)
    return variables


def _from_hdf5(node: Any, path: Path, depth: int) -> Any:
    """MATLAB 7.3 stores arrays transposed, cells as references and text as numbers."""
    if depth > _MAX_NESTING:
        return None
    if "MATLAB_sparse" in node.attrs:
        from scipy.sparse import csc_array

        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        if "data" not in node:
            return csc_array(shape)
        return csc_array((node["data"][:], node["ir"][:], node["jc"][:]), shape=shape)
    if hasattr(node, "keys"):
        return {name: _from_hdf5(node[name], path, depth + 1) for name in node if name[0] != "#"}
    if node.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    disk.check_size(node.nbytes, f"{path}: {node.name}")
    values = np.asarray(node[()]).T
    if values.dtype.kind == "O":
        return [_from_hdf5(node.file[each], path, depth + 1) for each in values.ravel("F")]
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values)])
    return values


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if hasattr(value, "_fieldnames"):  # a MATLAB structure inside a cell array
        value = {field: getattr(value, field) for field in value._fieldnames}
    if hasattr(value, "toarray"):
        disk.check_size(value.shape[0] * value.shape[1] * value.dtype.itemsize, name)
        value = value.toarray()
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        # A grid of cells, such as trials by units, is not one list of channels.
        value = list(value.ravel()) if value.squeeze().ndim < 2 else None
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _flatten(f"{name}.{field}" if name else field, inner)
    elif isinstance(value, list):
        yield from _cells(name, value)
    elif (array := np.asarray(value).squeeze()).dtype.kind in "biufUS":
        yield name, array.astype(np.uint8) if array.dtype.kind == "b" else array


def _cells(name: str, cells: list) -> Iterator[tuple[str, Variable]]:
    if cells and all(isinstance(cell, dict) for cell in cells):
        yield from _flatten(name, {key: [cell.get(key) for cell in cells] for key in cells[0]})
        return
    arrays = [np.asarray(cell if not isinstance(cell, list) else None).squeeze() for cell in cells]
    if not arrays:
        return
    if all(each.dtype.kind == "U" and each.ndim == 0 for each in arrays):
        yield name, np.array(arrays)
    elif all(each.dtype.kind in "iuf" and (each.ndim < 2 or not each.size) for each in arrays):
        single = all(each.ndim == 0 for each in arrays)
        yield name, np.array(arrays) if single else [each.ravel() for each in arrays]
