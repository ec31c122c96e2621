"""`export`."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _detail(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Details for an archive")


def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A session.")],
    nwb: Annotated[Path, typer.Option("--nwb", metavar="FILE", help="The new NWB file.")],
    details: Annotated[
        Path | None, _detail("--details", "FILE", "These and more, as TOML. Flags override it.")
    ] = None,
    subject_id: Annotated[str | None, _detail("--subject-id", "ID", "The lab's own.")] = None,
    species: Annotated[str | None, _detail("--species", "NAME", "Such as 'Mus musculus'.")] = None,
    sex: Annotated[str | None, _detail("--sex", "M|F|O|U", "O is other, U unknown.")] = None,
    age: Annotated[str | None, _detail("--age", "DURATION", "Such as P90D or P6Y.")] = None,
    location: Annotated[str | None, _detail("--location", "AREA", "Of the electrodes.")] = None,
    experimenter: Annotated[
        list[str] | None, _detail("--experimenter", "NAME", "'Last, First'. May be repeated.")
    ] = None,
    institution: Annotated[str | None, _detail("--institution", "NAME", "Where.")] = None,
) -> None:
    """Write a session, with its trials, predictions and effects, as an NWB file."""
    from rig.cli.terminal import working
    from rig.export import export_nwb, read_details

    known = read_details(
        details,
        {"experimenter": experimenter, "institution": institution, "location": location},
        {"id": subject_id, "species": species, "sex": sex, "age": age},
    )
    with working("Exporting"):
        export_nwb(folder, nwb, known)
    typer.echo(f"Wrote {nwb}")
    if missing := known.missing():
        typer.echo(
            "Note: the file leaves out, or marks as unknown, what was not given: "
            f"{', '.join(missing)}. An archive will ask for these.",
            err=True,
        )
