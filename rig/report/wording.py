"""Numbers and names as a reader wants them. What is undefined is a dash."""

import math
import re
from collections.abc import Sequence

from rig.file_names import begins_with_name

UNDEFINED = "–"
#: What XML cannot hold, and the marks that would turn the rest of a line right to left.
_UNPRINTABLE = re.compile(
    "[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def printable(words: str) -> str:
    return _UNPRINTABLE.sub("\ufffd", words.replace("\r\n", "\n"))


def text(value: object) -> str:
    return UNDEFINED if value is None or value == "" else str(value)


def short(name: str, most: int = 16) -> str:
    """A name on one line of a figure. Both ends are kept, since either may tell names apart."""
    name = " ".join(printable(name).split())
    half = (most - 1) // 2
    return name if len(name) <= most else f"{name[: most - 1 - half]}…{name[-half:]}"


def number(value: float | None, digits: int = 2) -> str:
    if value is None or not math.isfinite(value):
        return UNDEFINED
    return f"{value:z,.{digits}f}".replace("-", "−")


def whole(value: float | None) -> str:
    return number(value, 0)


def fine(value: float | None) -> str:
    return number(value, 3)


def significant(value: float | None) -> str:
    """Three significant digits, for a quantity of unknown scale."""
    if not value or not math.isfinite(value):
        return whole(value)
    return number(value, min(max(2 - math.floor(math.log10(abs(value))), 0), 6))


def percent(share: float | None) -> str:
    if share is None or not math.isfinite(share):
        return UNDEFINED
    near_an_end = 0 < share < 0.1 or 0.99 < share < 1
    return f"{number(100 * share, 1 if near_an_end else 0)}\u00a0%"


def p_value(p: float | None) -> str:
    if p is not None and p < 0.00095:
        return "< 0.001"
    return number(p, 3 if p is not None and p < 0.1 else 2)


def p_equals(p: float) -> str:
    shown = p_value(p)
    return (f"p {shown}" if shown.startswith("<") else f"p = {shown}").replace(" ", "\u00a0")


def interval(ends: tuple[float, float], digits: int = 2) -> str:
    if not all(map(math.isfinite, ends)):
        return UNDEFINED
    return " to ".join(number(end, digits) for end in ends)


def fine_interval(ends: tuple[float, float]) -> str:
    return interval(ends, 3)


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g}\u00a0s"
    return f"{seconds / 60:.1f}\u00a0min" if seconds < 7200 else f"{seconds / 3600:.1f}\u00a0h"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 8) -> str:
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def capital(words: str) -> str:
    """Unlike `str.capitalize`, it leaves a name later in the line as it is."""
    return words[:1].upper() + words[1:]


def sentence(words: str) -> str:
    begun = words if begins_with_name(words) else capital(words)
    return begun + ("" if words.endswith((".", "?", "!")) else ".")
