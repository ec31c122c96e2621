"""An array's record as plain values, and as a page for an animal's file."""

from collections import Counter
from collections.abc import Iterable
from datetime import datetime
from itertools import groupby
from pathlib import Path
from typing import Any

from protocols.stimuli import DOSE_UNITS
from rig.cli.screen import left_line, plain, screen
from rig.errors import RigError
from rig.safety.ledger import dose_left
from rig.safety.limits import Limits
from rig.store.array_record import ArrayRecord, all_records, records_folder

_HEADINGS = {
    "After-discharges and other discharges": ("after-discharge", "discharge"),
    "Failed deliveries": ("failed delivery",),
    "Other events": ("barred", "unbarred", "recording fault", "uncommanded"),
}


def contents(record: ArrayRecord, limits: Limits | None) -> dict[str, Any]:
    """What is left is reckoned by `limits`, or else by those of the last session."""
    visits, standing, days = record.visits(), record.standing(), record.days()
    limits = limits or (Limits.model_validate_json(visits[-1].limits) if visits else Limits())
    kinds = sorted({day.kind for day in days}) or ["biphasic"]
    left = [dose_left(limits, kind, standing.doses) for kind in kinds]
    return {
        "array": str(record.identity),
        "file": str(record.path),
        "printed": datetime.now().astimezone().isoformat(" ", "seconds"),
        "dose": [
            {key: row[key] for key in ("kind", "unit", "session_limit", "site_limit", "today")}
            for row in left
        ],
        "barred": dict.fromkeys(limits.barred, "by the rig's limits") | standing.barred,
        "days": [day._asdict() | {"unit": DOSE_UNITS[day.kind]} for day in days],
        "events": [event._asdict() for event in record.events()],
        "sessions": [
            {"id": each.id, "started": each.local_time, "device": each.device, "at": each.folder}
            for each in visits
        ],
    }


def print_contents(found: dict[str, Any]) -> None:
    _say(f"Stimulation record of {found['array']}", "bold")
    _say(f"Printed {found['printed']}, from {found['file']}")
    _section("Left today, over a rolling 24 hours", [[left_line(row)] for row in found["dose"]])
    _section("Barred electrodes", [list(each) for each in found["barred"].items()])
    _section("Dose by day and electrode", _by_day(found["days"]), "day", "site", "trains", "dose")
    _section("Dose in all", _in_all(found["days"]), "site", "trains", "dose")
    for heading, kinds in _HEADINGS.items():
        events = [event for event in found["events"] if event["kind"] in kinds]
        rows = [[e["local_time"][:19], e["kind"], e["site"] or "–", e["text"]] for e in events]
        _section(heading, rows, "time", "event", "site", "")
    rows = [[each["started"][:19], each["device"], each["at"]] for each in found["sessions"]]
    _section("Sessions", rows, "started", "device", "folder")


def print_list(simulated: bool) -> None:
    rows = [_entry(path) for path in all_records(None, simulated)]
    heading = f"Records in {records_folder(None, simulated)}"
    _section(heading, rows, "name", "sessions", "the last", "")
    if not simulated and all_records(None, simulated=True):
        _say("\n--simulated lists those of rehearsals.")


def _entry(path: Path) -> list[str]:
    try:
        with ArrayRecord(path) as record:
            visits, identity = record.visits(), record.identity
    except RigError as error:
        return [path.stem, "–", "–", str(error)]
    last = visits[-1].local_time[:16] if visits else "–"
    return [identity.name, str(len(visits)), last, "" if identity.is_named else "(a device's name)"]


def _by_day(days: list[dict[str, Any]]) -> Iterable[list[str]]:
    for (day, unit), group in groupby(days, lambda row: (row["day"], row["unit"])):
        rows = [(row["site"] or "unknown", row["trains"], row["amount"]) for row in group]
        if len(rows) > 1:
            rows.append(("all", sum(row[1] for row in rows), sum(row[2] for row in rows)))
        yield from ([day, site, f"{n:,}", f"{amount:.4g} {unit}"] for site, n, amount in rows)


def _in_all(days: list[dict[str, Any]]) -> Iterable[list[str]]:
    trains, amounts = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for row in days:
        key = row["site"] or "unknown", row["unit"]
        trains[key] += row["trains"]
        amounts[key] += row["amount"]
    for key, amount in amounts.most_common():
        yield [key[0], f"{trains[key]:,}", f"{amount:.4g} {key[1]}"]


def _section(heading: str, rows: Iterable[list[str]], *titles: str) -> None:
    """Padded by hand, since a table fitted to the terminal would cut a saved page's lines short."""
    screen.print()
    _say(heading, "bold")
    lines = list(rows)
    if not lines:
        _say("  none")
        return
    lines = [list(titles), *lines] if titles else lines
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        _say(f"  {'  '.join(map(str.ljust, line, widths))}".rstrip())


def _say(text: str, style: str = "") -> None:
    screen.print(plain(text, style), soft_wrap=True)
