"""Channel ids: their order, how two files' spellings of them match, and how to list them."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from rig.errors import RigError

_LISTED = 8
_FLOAT = re.compile(r"[0-9]{1,15}[.,][0-9]+(e\+0[0-9])?")
_IN_A_WELL = re.compile(r"([A-H](?:0?[1-9]|1[0-2])|[Ww]ell_?[A-H]?\d+)[_-](.+)")
_AXION = re.compile(r"[1-8][1-8]")


def natural_key(name: str) -> tuple[list[str | tuple[int, str]], str]:
    """Sorts `ch2` before `ch10`."""
    parts = re.split(r"([0-9]+)", name.casefold())
    digits = [part.lstrip("0") for part in parts]
    return [(len(digits[i]), digits[i]) if i % 2 else part for i, part in enumerate(parts)], name


def match(names: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """Map each name to the known one that it certainly means.

    Spreadsheets turn `007` into `7` or `7.0`, and people change case. Such a spelling counts
    only where it can mean one id and no other name has that id exactly.
    """
    wanted, exact = set(names), set(known)
    spellings = defaultdict(list)
    for name in exact:
        spellings[_loose(name)].append(name)
    matches = {name: name for name in wanted & exact}
    for name in wanted - exact:
        candidates = spellings[_loose(name)]
        if len(candidates) == 1 and candidates[0] not in wanted:
            matches[name] = candidates[0]
    return matches


def listing(names: Iterable[object], limit: int = _LISTED) -> str:
    """`a, b, c and 93 more`, for a message."""
    items = [str(name)[:100] for name in names]
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return (", ".join(items[:limit]) or "none") + more


def electrodes_by_name(units: Iterable[str]) -> list[str] | None:
    """`sig12` for `sig12a` and `12` for `12u1`, if every unit is named in such a way."""
    found = [re.fullmatch(r"(.*\d)(?:[a-zA-Z]|u\d+)", name) for name in units]
    return [each[1] for each in found if each] if all(found) else None


def wells_by_name(channels: Iterable[str]) -> tuple[str, ...] | None:
    """`B3` for `B3_12` and `well2` for `well2_7`, if all are named so, in several wells.

    Two names such as `A1` and `F5` may be areas of cortex, unless the electrodes are Axion's.
    """
    found = [_IN_A_WELL.fullmatch(name) for name in channels]
    wells = tuple(each[1] for each in found if each)
    is_plain = all(each and (len(each[1]) > 3 or _AXION.fullmatch(each[2])) for each in found)
    return wells if all(found) and len(set(wells)) >= (2 if is_plain else 3) else None


def choose(source: str, what: str, offered: Mapping[str, str], wanted: Sequence[str]) -> str:
    """The name of the one thing on offer, or of the one that `--array` asks for."""
    found = [name for name in offered if not wanted or name in wanted]
    if len(found) != 1:
        choices = listing((f"{name} {about}".strip() for name, about in offered.items()), 20)
        raise RigError(f"{source} holds {len(offered)} {what}: give --array one of {choices}")
    return found[0]


def of_well(well: str, electrode: str) -> str:
    return f"{well}_{electrode}"


def without_zero_fractions(names: list[str]) -> list[str]:
    """`7` for `7.0` or `7.000e+00`, if every id is a whole number that was saved as a float."""
    if not all(_FLOAT.fullmatch(name) for name in names):
        return names
    numbers = [float(name.replace(",", ".")) for name in names]
    if len(set(numbers)) < len(names) or not all(number.is_integer() for number in numbers):
        return names
    return [f"{number:.0f}" for number in numbers]


def _loose(name: str) -> str:
    (name,) = without_zero_fractions([name])
    return name.lstrip("0") if name.isdecimal() else name.casefold()
