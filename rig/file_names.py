"""How notices and reports name the user's files: briefly, and spelled exactly as they are."""

import re
from collections.abc import Iterable
from pathlib import Path

#: No word of prose has one of these inside it.
_NAME = re.compile(r"\S*[._/\\][^\W_]")
#: The rest of a path in a sentence, without the punctuation after it.
_REST = r"""(?:[^\s'"]*[^\s'":,;.)])?"""


def begins_with_name(words: str) -> bool:
    """Whether the first word is a file's name or a setting's, whose case must not change."""
    return bool(_NAME.match(words))


def by_name(words: str, paths: Iterable[Path | str | None]) -> str:
    """The words with each of these files called by its name, and any beside it by its folder's too.

    Files of one name keep the folders that tell them apart. A name that could pass for a word is
    put in quotation marks.
    """
    given = {Path(each) for each in paths if each}
    for path in sorted(given, key=lambda each: (-len(each.parts), -len(str(each)), each)):
        namesakes = [each for each in given if each.name == path.name]
        shared = (up for up in path.parents if all(up in each.parents for each in namesakes))
        if folder := next(shared, None):
            words = _shortened(words, path.parent / path.stem, folder)
    for folder in sorted({each.parent for each in given}, key=lambda each: -len(each.parts)):
        if len(folder.parts) > 1:
            words = _shortened(words, folder, folder.parent)
    return words


def _shortened(words: str, start: Path, folder: Path) -> str:
    """Take `folder` off the paths that begin with `start`."""
    name = str(start.relative_to(folder))
    prefix = str(start).removesuffix(name)
    # A bare name in mid-sentence may be a mere word, and has no folder to lose.
    before = rf"""(?<![^\s'"(]){re.escape(prefix)}""" if prefix else "^"
    path = rf"{before}({re.escape(name)}(?![\w-]){_REST})"
    return re.sub(path, lambda found: _marked(found[1]), words)


def _marked(name: str) -> str:
    return name if begins_with_name(name) and " " not in name else f"“{name}”"
