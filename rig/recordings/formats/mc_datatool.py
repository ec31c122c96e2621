"""The text export of MC_DataTool: a block for each electrode, of spike times or cut-outs.

neo has no reader for it.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings import assemble, clock, columns
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Recording
from rig.text import read_text

_TITLE = "MC_DataTool"
_HEADER = re.compile(r"^t *[\t,;]([^\n]*)\n\[(\w+)\][^\n]*$", re.MULTILINE)
#: The samples of a cut-out are no further apart than this, and spikes are no closer.
_SAMPLE_STEP_S = 0.00025


def is_export(path: Path) -> bool:
    with path.open("rb") as file:
        return _TITLE.encode() in file.read(64).replace(b"\0", b"")


def read(path: Path, options: ReadOptions) -> Recording:
    text = read_text(path)
    headers = list(_HEADER.finditer(text))
    if not headers:
        raise RigError(f"{path} is an MC_DataTool export with no block of spikes")
    names, trains, units = [], [], []
    notices: list[str] = []
    for header, end in zip(headers, [*(h.start() for h in headers[1:]), len(text)], strict=True):
        cells = [cell.strip() for cell in re.split(r"[\t,;]", header[1]) if cell.strip()]
        unit = clock.settle_unit(columns.time_unit(header[2]), options, str(path))
        if not unit or len(cells) > 2 or not "".join(cells[:1]).startswith(("Spike", "Sort")):
            raise RigError(
                f"{path} is an MC_DataTool export, but not of a spike stream with a block for each "
                "electrode: export the spikes alone, or the whole recording as HDF5"
            )
        first_line = text.count("\n", 0, header.end()) + 1
        rows = _rows(text[header.end() : end], len(cells) + 1, f"{path}, line", first_line)
        times_s = rows[:, 0] / clock.units_per_second(unit, options, str(path))
        peaks = _peak_rows(times_s, rows[:, 1])
        if len(peaks) < len(rows) and not notices:
            notices.append(f"{path} holds cut-outs: a spike's time is that of its largest sample")
        names.append(cells[0].split()[-1])
        trains.append(times_s[peaks])
        units.append(rows[peaks, 2] if len(cells) == 2 else np.zeros(len(peaks)))
    if len(set(names)) < len(names):
        raise RigError(f"{path} has two blocks for one electrode: export one spike stream")
    times_s, electrode = assemble.flatten(trains)
    ticks = clock.to_ticks(times_s, clock.TICKS_PER_SECOND, str(path))
    recording = assemble.from_numbered_units(
        str(path), names, electrode, np.concatenate(units), ticks, clock.TICKS_PER_SECOND
    )
    return recording.noting(*notices).heeding("time_unit")


def _rows(block: str, width: int, where: str, first_line: int) -> NDArray[np.float64]:
    lines = pd.Series(block.split("\n"), dtype=object)
    lines = lines[lines.str.strip() != ""]
    if not len(lines):
        return np.zeros((0, width))
    if re.search(r"[\t;]", lines.iloc[0]):  # so any comma marks decimals
        lines = lines.str.replace(",", ".")
    cells = lines.str.strip().str.split(r"[\s,;]+", expand=True).reindex(columns=range(width))
    values = cells.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if (wrong := ~np.isfinite(values).all(axis=1)).any():
        line = first_line + lines.index[wrong.argmax()]
        raise RigError(f"{where} {line:,} should have {width} numbers: the file may be truncated")
    return values


def _peak_rows(times_s: NDArray, microvolts: NDArray) -> NDArray[np.int64]:
    steps_s = np.diff(times_s)
    continues = (steps_s > 0) & (steps_s <= _SAMPLE_STEP_S)
    if 2 * continues.sum() <= len(continues):
        return np.arange(len(times_s))
    continues &= steps_s < 1.5 * np.median(steps_s[continues])
    cutout = np.cumsum(np.r_[False, ~continues])
    return pd.Series(np.abs(microvolts)).groupby(cutout).idxmax().to_numpy()
