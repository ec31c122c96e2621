"""Whose each spike is, in a list that may have several columns of labels.

Electrodes are often numbered within a well or a probe, and units within an electrode.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rig.recordings import assemble, columns
from rig.recordings.names import listing, natural_key, without_zero_fractions
from rig.recordings.recording import Recording

ROLES = (columns.WELL, columns.GROUP, columns.ELECTRODE, columns.UNIT, columns.SEGMENT)
#: A column of unknown meaning with more values than this is a measurement.
MAX_GROUPS = 96

_WELL_NAME = re.compile(r"[A-H](0?[1-9]|1[0-2])")
#: A unit's largest spike may now and then be on a neighbouring electrode.
_MOSTLY = 0.8


class Labels(NamedTuple):
    """A column's distinct texts, and each row's index into them."""

    names: list[str]
    codes: NDArray

    @classmethod
    def of(cls, values: NDArray) -> "Labels":
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        texts = [(each.decode() if isinstance(each, bytes) else str(each)) for each in distinct]
        return cls(without_zero_fractions([text.strip() for text in texts]), codes)

    def within(self, outer: "Labels", mark: str) -> "Labels":
        codes, pairs = pd.factorize(outer.codes.astype(np.int64) * len(self.names) + self.codes)
        split = (divmod(pair, len(self.names)) for pair in pairs.tolist())
        return Labels([f"{outer.names[a]}{mark}{self.names[b]}" for a, b in split], codes)

    def commonest(self, other: "Labels") -> tuple[list[str], float]:
        """For each of these, the other column's usual text; and the share of rows that agree."""
        pairs = pd.DataFrame({"own": self.codes, "other": other.codes}).value_counts()
        usual = pairs.reset_index().drop_duplicates("own").sort_values("own")
        return [other.names[code] for code in usual["other"]], usual["count"].sum() / pairs.sum()


def has_role(name: str) -> bool:
    return any(role.rank(name) is not None for role in ROLES)


def recording_of(
    source: str,
    ticks: NDArray[np.int64],
    ticks_per_second: float,
    chosen: Sequence[str],
    labels: Mapping[str, Labels],
) -> Recording:
    """`chosen` names the columns of `labels` that are the channel id. The rest may qualify it."""
    who = identify(source, chosen, labels)
    segment = _named(columns.SEGMENT, labels, chosen)
    unit = _named(columns.UNIT, labels, chosen)
    return assemble.from_events(
        source,
        who.channel.names,
        who.channel.codes,
        ticks,
        ticks_per_second,
        electrodes=who.electrodes,
        wells=who.wells,
        is_sorted=columns.id_kind(chosen[-1]) == "units",
        train=labels[unit].within(who.channel, " ").codes if unit else None,
        segment=(segment, _in_order(labels[segment])) if segment else None,
    ).noting(*who.notices)


class Identity(NamedTuple):
    channel: Labels
    electrodes: list[str] | None
    wells: list[str] | None
    notices: list[str]


def identify(source: str, chosen: Sequence[str], labels: Mapping[str, Labels]) -> Identity:
    channel, notices = labels[chosen[-1]], []
    if (whole := without_zero_fractions(channel.names)) != channel.names:
        notices.append(f"{source}: channel ids such as {channel.names[0]} were read as {whole[0]}")
        channel = Labels(whole, channel.codes)
    for name in reversed(chosen[:-1]):
        channel = channel.within(labels[name], "_")
    if not len(channel.codes):
        return Identity(channel, None, None, notices)
    electrode = None
    if columns.id_kind(chosen[-1]) == "units" and (on := _named(columns.ELECTRODE, labels, ())):
        electrode = labels[on]
        if channel.commonest(electrode)[1] < _MOSTLY:
            channel = channel.within(electrode, "u")
            notices.append(f"{source}: units are numbered within each {on}: {channel.names[0]}")
    elif unit := _named(columns.UNIT, labels, chosen):
        notices.append(
            f"{source}: channels come from {listing(chosen)}, and {unit} is not used "
            "(--channel-column overrides)"
        )
    labels = _with_one_well_column(labels, chosen)
    others = {name: each for name, each in labels.items() if name not in chosen}
    well = (
        _named(columns.WELL, labels, ())
        or next(filter(lambda n: _are_wells(n, others), others), None)
        or _named(columns.PREPARATION, labels, chosen[-1:])
    )
    groups = [name for name in others if columns.GROUP.rank(name) is not None and name != well]
    # The plate goes in front of the well, and the well in front of any group within it.
    groups = [*([well] if well in others else []), *groups]
    groups.sort(key=lambda name: ("plate" in name.casefold(), name == well))
    wells = labels[well] if well and len(labels[well].names) > 1 else None
    for name in groups:
        if len(others[name].names) > 1 and channel.commonest(others[name])[1] < 1:
            channel = channel.within(others[name], "_")
            electrode = electrode and electrode.within(others[name], "_")
            if wells and "plate" in name.casefold():
                wells = wells.within(others[name], "_")
            notices.append(
                f"{source}: the same ids are used in more than one {name}, "
                f"so channels are named by both, as in {channel.names[0]}"
            )
    for name, other in others.items():
        if not has_role(name) and name != well and channel.commonest(other)[1] < 1:
            notices.append(
                f"{source}: {name} ({listing(other.names, 3)}) is not used: if it tells channels "
                f"of one id apart, give --channel-column '{name},{','.join(chosen)}', and if each "
                "has a clock of its own, rename it segment"
            )
    electrodes, of_wells = (each and channel.commonest(each)[0] for each in (electrode, wells))
    return Identity(channel, electrodes, of_wells, notices)


def _with_one_well_column(
    labels: Mapping[str, Labels], chosen: Sequence[str]
) -> Mapping[str, Labels]:
    """`B3` from a row and a column. Unless they say so, these are of wells if rows are letters."""
    row, column = (_named(role, labels, chosen) for role in (columns.WELL_ROW, columns.WELL_COLUMN))
    if not (row and column) or _named(columns.WELL, labels, ()):
        return labels
    are_letters = all(re.fullmatch("[A-H]", name) for name in labels[row].names)
    if not are_letters and "well" not in row.casefold():
        return labels
    kept = {name: each for name, each in labels.items() if name not in (row, column)}
    return kept | {"well": labels[column].within(labels[row], "" if are_letters else "-")}


def _named(role: columns.Role, labels: Mapping[str, Labels], besides: Sequence[str]) -> str | None:
    ranked = [(role.rank(name), name) for name in labels if name not in besides]
    return min((each for each in ranked if each[0] is not None), default=(0, None))[1]


def _are_wells(name: str, labels: Mapping[str, Labels]) -> bool:
    return not has_role(name) and all(map(_WELL_NAME.fullmatch, labels[name].names))


def _in_order(labels: Labels) -> NDArray:
    order = sorted(range(len(labels.names)), key=lambda index: natural_key(labels.names[index]))
    return np.argsort(order)[labels.codes]
