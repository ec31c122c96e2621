"""What was delivered, against the rig's limits."""

from collections import defaultdict

from protocols.stimuli import DOSE_UNITS
from rig.analysis.results import Results, SessionFacts
from rig.report.content import Column, Row, Section, Table
from rig.report.wording import percent, significant

_LIMIT_COLUMNS = (
    Column("scope", "Dose of"),
    Column("used", "Used", significant),
    Column("limit", "Limit", significant),
    Column("left", "Left", significant),
    Column("unit", "Unit"),
    Column("share", "Share of the limit", percent),
)


def dose(results: Results) -> Section | None:
    session = results.session
    if session is None:
        return None
    used = [each for each in session.dose if each["session"]]
    if not used and all(trial.step is None for trial in session.trials):
        return None
    limits = [row for each in used for row in _against_limits(each, session.array)]
    caption = "A train whose fate is unknown counts as delivered, and so does another source's."
    if session.array:
        caption += f" Today is the 24 hours up to the session's end, for {session.array}."
    return Section(
        "Dose",
        [
            Table("dose", "Dose against the rig's limits", limits, _LIMIT_COLUMNS, caption)
            if limits
            else "Nothing was delivered.",
            Table("site-dose", "The dose of every site", _by_site(session)),
            Table("trials", "Every trial, with the reason for any refusal", _trials(session)),
        ],
    )


def _against_limits(dose: Row, array: str | None) -> list[Row]:
    scopes = [
        ("The session", dose["session"], dose["session_limit"]),
        (
            f"The most dosed site, {dose['site'] or 'unknown'}",
            dose["site_dose"],
            dose["site_limit"],
        ),
    ]
    if array:
        today = dose["today"]
        site = f"The most dosed site today, {today['site'] or 'unknown'}"
        scopes += [
            ("The array today", today["dose"], dose["session_limit"]),
            (site, today["site_dose"], dose["site_limit"]),
        ]
    return [
        {
            "scope": scope,
            "used": used,
            "limit": limit,
            "left": max(limit - used, 0),
            "unit": dose["unit"],
            "share": used / limit if limit else None,
        }
        for scope, used, limit in scopes
    ]


def _by_site(session: SessionFacts) -> list[Row]:
    doses = defaultdict(list)
    ledger = session.header.ledger()
    for trial in session.trials:
        if counted := trial.book(ledger):
            doses[counted.site or "unknown", DOSE_UNITS[counted.kind]].append(counted.amount)
    return [
        {"site": site, "trains": len(each), "dose": sum(each), "unit": unit}
        for (site, unit), each in doses.items()
    ]


def _trials(session: SessionFacts) -> list[Row]:
    rate = session.header.device.ticks_per_second
    return [
        {
            "trial": trial.id,
            "onset_s": None if trial.onset_tick is None else trial.onset_tick / rate,
            "site": trial.site,
            "role": trial.role,
            "stimulus": trial.stimulus,
            "status": trial.outcome().status,
            "reason": trial.outcome().reason,
        }
        for trial in session.trials
    ]
