"""Where the channels are: from a CSV table, a Blackrock map or a probeinterface file."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError, import_extra
from rig.recordings import columns
from rig.recordings.channels import ids_clash
from rig.recordings.names import electrodes_by_name, listing, match, natural_key, of_well
from rig.recordings.options import DecimalMark, IdKind
from rig.recordings.recording import Recording
from rig.recordings.table import Table
from rig.text import read_text

Positions = dict[str, tuple[float, float]]

UTAH_PITCH_UM = 400.0
_PINS_PER_BANK = 32
_MAP_ROW = re.compile(r"(\d+)\s+(\d+)\s+([A-Za-z])\s+(\d+)(?:\s+(.*))?")


@dataclass(frozen=True)
class Layout:
    """`namings` holds the same positions under each set of ids that the file has, best first."""

    source: str
    namings: list[Positions]
    notices: Sequence[str] = ()
    #: What the file says its ids are.
    ids: IdKind | None = "electrodes"
    is_table: bool = False

    def is_of_electrodes(self, recording: Recording) -> bool:
        """Whether to look up each unit's electrode, and not the unit. Both may be numbers."""
        units, listed = recording.channels, self.namings[0]
        electrodes = recording.electrodes or electrodes_by_name(units)
        if electrodes is None:
            if self.ids == "electrodes" and recording.is_sorted and all(map(str.isdecimal, units)):
                raise RigError(
                    f"{self.source} places electrodes, but the recording does not say which "
                    "electrode each unit is on: give a table of unit, x_um and y_um"
                )
            return False
        if not any(match(electrodes, naming) for naming in self.namings):
            return False
        return self.ids == "electrodes" if self.ids else set(listed) != set(units)

    def applied(self, recording: Recording, by_electrode: bool) -> Recording:
        ids: Sequence[str] = recording.channels
        if by_electrode:
            ids = recording.electrodes or electrodes_by_name(ids) or ids
            if tuple(ids) != recording.channels:
                recording = recording.noting(
                    f"{self.source}: each unit has its electrode's position"
                )
        elif not self.ids and ids_clash(recording):
            recording = recording.noting(
                f"{self.source}: its ids were taken for units (name the column electrode if not)"
            )
        elif recording.wells and not match(ids, self.namings[0]):  # one layout for every well
            wells = zip(ids, recording.wells, strict=True)
            ids = [name.removeprefix(of_well(well, "")) for name, well in wells]
        recording = recording.heeding(*["decimal"] * self.is_table).noting(*self.notices)
        return replace(recording, positions_um=self.fit(ids))

    def fit(self, ids: Sequence[str]) -> NDArray[np.float64]:
        """`positions_um[id, 2]`."""
        naming = max(self.namings, key=lambda naming: len(match(ids, naming)))
        found = match(ids, naming)
        if len(found) == len(set(ids)):
            return np.array([naming[found[name]] for name in ids], dtype=float)
        missing = [name for name in dict.fromkeys(ids) if name not in found]
        unused = sorted(set(naming) - set(found.values()), key=natural_key)
        raise RigError(
            f"{self.source} does not match the channels. Channels with no position: "
            f"{listing(missing)}. Positions with no channel: {listing(unused)}. "
            "Use the same ids in both, or leave channels out with --channels"
        )


def read_positions(path: Path | str) -> Positions:
    """Each channel id in a layout file, with its `(x, y)` in µm."""
    return load(Path(path)).namings[0]


def read_layout(path: Path | str, channels: Sequence[str]) -> NDArray[np.float64]:
    """`positions_um[channel, 2]`. Every channel must be in the layout."""
    return load(Path(path)).fit(channels)


def load(path: Path, decimal: DecimalMark | None = None) -> Layout:
    match path.suffix.lower():
        case ".cmp":
            return _blackrock_map(path)
        case ".json":
            return _probe_file(path)
    return _table(path, decimal)


def _table(path: Path, decimal: DecimalMark | None) -> Layout:
    roles = (columns.PLACE, columns.X, columns.Y)
    table = Table(path, roles, decimal)
    channel, x, y = map(table.find, roles)
    if not table.header and table.width == 3:
        channel, x, y = range(3)
        table.notices.append(f"{path} has no header: its columns were taken for channel, x and y")
    if channel is None or x is None or y is None:
        raise RigError(
            f"{path} needs the columns channel, x_um and y_um, but {table.columns_found()}"
        )
    well = table.find(columns.WELL)
    table.load([channel] if well is None else [channel, well])
    table.keep_rows_with([channel, x, y])
    units = [columns.X.unit(table.name(column)) for column in (x, y)]
    if None in units:
        table.notices.append(f"{path} states no unit: read as µm (x_mm and y_mm say otherwise)")
    points = np.column_stack([table.numbers(x), table.numbers(y)])
    points = points * [columns.MICROMETRES[unit or "um"] for unit in units]
    ids = table.texts(channel)
    if well is not None and len(set(ids)) < len(ids):
        ids = list(map(of_well, table.texts(well), ids))
    kind = columns.id_kind(table.name(channel))
    return Layout(str(path), [_by_id(ids, points, path)], table.notices, kind, is_table=True)


def _blackrock_map(path: Path) -> Layout:
    lines = [
        (number, text)
        for number, line in enumerate(read_text(path).split("\n"), start=1)
        if (text := line.partition("//")[0].strip())
    ]
    if lines and not _MAP_ROW.fullmatch(lines[0][1]):
        del lines[0]  # the description
    numbers, labels, cells = [], [], []
    for number, text in lines:
        row = _MAP_ROW.fullmatch(text)
        if not row or not 1 <= int(row[4]) <= _PINS_PER_BANK:
            raise RigError(
                f"{path}, line {number}: expected column, row, bank and a pin from 1 to "
                f"{_PINS_PER_BANK}, but found {text[:40]!r}"
            )
        # The number in a label such as `elec96` is not the channel; bank and pin give that.
        numbers.append(str(_PINS_PER_BANK * (ord(row[3].upper()) - ord("A")) + int(row[4])))
        labels.append(row[5].split()[-1] if row[5] else "")
        cells.append((int(row[1]), int(row[2])))
    points = UTAH_PITCH_UM * np.array(cells)
    namings = [_by_id(numbers, points, path)]
    if all(labels) and len(set(labels)) == len(labels):
        namings.append(_by_id(labels, points, path))
    return Layout(str(path), namings, [f"{path}: assumed a pitch of {UTAH_PITCH_UM:g} µm"])


def _probe_file(path: Path) -> Layout:
    probeinterface = import_extra("probeinterface", "files")
    try:
        probes = probeinterface.ProbeGroup.from_dict(json.loads(read_text(path))).probes
        points = np.vstack(
            [each.contact_positions[:, :2] * columns.MICROMETRES[each.si_units] for each in probes]
        )
    except json.JSONDecodeError as error:
        raise RigError(f"{path} is truncated or is not JSON: {error}") from error
    except (AssertionError, AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise RigError(f"{path} is not a probeinterface file ({error})") from error
    # Contact ids and device channels are different numberings, so only one of them is offered.
    if all(each.device_channel_indices is not None for each in probes):
        wiring = np.concatenate([each.device_channel_indices for each in probes])
        ids, points = [str(index) for index in wiring[wiring >= 0]], points[wiring >= 0]
        notice = f"{path}: channels were matched to its device_channel_indices, which count from 0"
    else:
        ids = [str(name) for each in probes for name in _contact_ids(each)]
        notice = f"{path} has no wiring: channels were matched to its contact ids"
    return Layout(str(path), [_by_id(ids, points, path)], [notice])


def _contact_ids(probe: Any) -> Sequence[object]:
    named = probe.contact_ids is not None and all(probe.contact_ids)
    return probe.contact_ids if named else range(probe.get_contact_count())


def _by_id(ids: Sequence[str], points: NDArray, path: Path) -> Positions:
    positions: Positions = {}
    for name, (x, y) in zip(ids, points.tolist(), strict=True):
        if positions.setdefault(name, (x, y)) != (x, y):
            raise RigError(f"{path} gives channel {name} two positions: remove one")
    if not positions:
        raise RigError(f"{path} holds no positions")
    return positions
