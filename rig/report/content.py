"""What a page is made of. Every string is plain text, and is escaped where it is written."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from rig.report.wording import text

Subject = TypeVar("Subject")
Row = Mapping[str, Any]


@dataclass(frozen=True)
class Figure:
    """Also written to `figures/<name>.svg`."""

    name: str
    title: str
    caption: str
    svg: str


class Column(NamedTuple):
    """How the page shows one key of a table's rows. Numbers are set to the right."""

    key: str
    heading: str
    show: Callable[[Any], str] = text

    @property
    def is_numeric(self) -> bool:
        return self.show is not text


@dataclass(frozen=True)
class Table:
    """Every key of every row goes to `tables/<name>.csv`, a `(low, high)` pair as two columns.

    The page shows `columns` of the first `most_rows`; with no columns, only a link to the file.
    """

    name: str
    title: str
    rows: Sequence[Row]
    columns: Sequence[Column] = ()
    caption: str = ""
    most_rows: int = 12


#: A string is a paragraph.
Block = str | Figure | Table


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


class KeyFigure(NamedTuple):
    label: str
    value: str
    remark: str


@dataclass(frozen=True)
class Opening:
    """What a page opens with. `cautions` are what a reader must know before believing it."""

    headline: str
    paragraphs: Sequence[str] = ()
    key_figures: Sequence[KeyFigure] = ()
    cautions: Sequence[str] = ()


@dataclass(frozen=True)
class Page:
    title: str
    opening: Opening
    sections: Sequence[Section]
    #: A line of short facts under the title, and labels that stand out from it.
    facts: Sequence[str] = ()
    badges: Sequence[str] = ()
    note: str = ""

    @property
    def blocks(self) -> list[Block]:
        return [block for section in self.sections for block in section.blocks]


def build_sections(
    builders: Iterable[Callable[[Subject], Section | None]], subject: Subject
) -> list[Section]:
    """The sections that have data. One that fails says so, and does not cost the others."""
    sections = []
    for build in builders:
        try:
            section = build(subject)
        except Exception as error:
            title = build.__name__.replace("_", " ").capitalize()
            failure = f"could not be made ({type(error).__name__}: {error})"
            warnings.warn(f"the report's section {title!r} {failure}", RuntimeWarning, stacklevel=2)
            section = Section(title, [f"This section {failure}. The data are not affected."])
        if section:
            sections.append(section)
    return sections
