"""`array`."""

from pathlib import Path
from typing import Annotated

import typer

from rig.errors import RigError

Sites = list[str] | None


def array(
    name: Annotated[
        str | None,
        typer.Argument(help="As in the rig file; for an unnamed array, its device's name."),
    ] = None,
    rig: Annotated[
        Path | None, typer.Option("--rig", metavar="FILE", help="The array of this rig file.")
    ] = None,
    bar: Annotated[Sites, typer.Option(metavar="SITE", help="Bar an electrode.")] = None,
    unbar: Annotated[Sites, typer.Option(metavar="SITE", help="Allow it in new sessions.")] = None,
    why: Annotated[
        str, typer.Option(metavar="TEXT", help="The reason for either, which is recorded.")
    ] = "by the operator",
    simulated: Annotated[
        bool, typer.Option("--simulated", help="Among the records of rehearsals.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the record as JSON.")] = False,
) -> None:
    """Print an array's record: dose by day, bars and mishaps. With no array, list them."""
    import json

    from rig.cli.array_page import contents, print_contents, print_list
    from rig.config.rig_file import load_rig
    from rig.daemon.array import listed_sites, recorded_at
    from rig.store.array_record import ArrayRecord, Identity

    if name is None and rig is None:
        if bar or unbar or as_json:
            raise RigError("say which array: give its name, or --rig FILE")
        print_list(simulated)
        return
    settings = load_rig(rig) if rig else None
    if name is None:
        assert settings
        path = recorded_at(settings, simulated)
    else:
        folder = settings.array.records if settings else None
        paths = (Identity(name, named, simulated).path(folder) for named in (True, False))
        path = next(filter(Path.exists, paths), None)
    if path is None and bar and settings and settings.array.name and name is None:
        identity = Identity(settings.array.name, True, simulated)
        _check_sites(identity, bar, listed_sites(settings))
        ArrayRecord.create(identity, path := identity.path(settings.array.records))
    if path is None:
        which = name or f"the array of {rig}"
        remedy = "`fcf-rig array` lists those that there are"
        if bar:
            remedy = "to begin one, set array.name in a rig file and give only --rig FILE"
        raise RigError(f"there is no record of {which}: {remedy}")
    with ArrayRecord(path) as record:
        visits, barred = record.visits(), record.standing().barred
        known = {site for visit in visits for site in json.loads(visit.sites)}
        _check_sites(record.identity, bar or [], known or listed_sites(settings))
        if free := [site for site in unbar or () if site not in barred]:
            raise RigError(f"the record of {record.identity} does not bar site {free[0]!r}")
        for site in bar or ():
            record.note(None, "barred", site, why)
        for site in unbar or ():
            record.note(None, "unbarred", site, why)
        found = contents(record, settings.limits if settings else None)
    if as_json:
        print(json.dumps(found))
    else:
        print_contents(found)


def _check_sites(array: object, sites: list[str], known: set[str]) -> None:
    """If none are known yet, the first session checks them."""
    if unknown := [site for site in sites if known and site not in known]:
        raise RigError(f"{array} has no site {unknown[0]!r}")
