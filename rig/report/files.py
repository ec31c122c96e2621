"""A page as files: `report.html`, `figures/*.svg` and `tables/*.csv`."""

import base64
import re
from pathlib import Path

import jinja2

from rig.report.content import Figure, Page, Table
from rig.report.spreadsheet import csv_bytes
from rig.report.wording import printable

#: Lists what the last build wrote, so that the next removes those files and none of a user's.
_MANIFEST = ".report-files"
_OWN_FILE = re.compile(r"figures/[a-z0-9-]+\.svg|tables/[a-z0-9-]+\.csv")


def write_page(page: Page, folder: Path) -> None:
    files = _attachments(page)
    html = render(page)
    folder.mkdir(parents=True, exist_ok=True)
    manifest = folder / _MANIFEST
    earlier = manifest.read_text("ascii", "replace").split() if manifest.is_file() else []
    for stale in filter(_OWN_FILE.fullmatch, set(earlier) - set(files)):
        (folder / stale).unlink(missing_ok=True)
    manifest.write_text("".join(f"{name}\n" for name in files), "ascii")
    (folder / "report.html").write_bytes(html.encode())
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)


def render(page: Page) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rig.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["data_url"] = _data_url
    environment.tests["figure"] = lambda block: isinstance(block, Figure)
    return printable(environment.get_template("page.html").render(page=page))


def _attachments(page: Page) -> dict[str, bytes]:
    files = {}
    for block in page.blocks:
        if isinstance(block, Figure):
            name, content = f"figures/{block.name}.svg", block.svg.encode()
        elif isinstance(block, Table) and block.rows:
            name, content = f"tables/{block.name}.csv", csv_bytes(block.rows)
        else:
            continue
        if name in files or not _OWN_FILE.fullmatch(name):
            raise ValueError(f"{name!r} must be a new name of small letters, digits and hyphens")
        files[name] = content
    return files


def _data_url(svg: str) -> str:
    # As images, figures can run no script, and their ids and styles stay out of the page.
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"
