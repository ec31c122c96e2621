"""MkDocs hooks: the README is the home page, and the reference is filled in from the code."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

from docs.tools.reference import filled

_ROOT = Path(__file__).parents[2]


def on_files(files: Files, config: Any) -> Files:
    readme = (_ROOT / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return filled(markdown)
