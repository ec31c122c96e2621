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
    Column("unit", "Unit"),
    Column("share", "Share of the limit", percent),
)


def dose(results: Results) -> Section | None:
    session = results.session
    if session is None or not any(trial.step is not None for trial in session.trials):
        return None
    limits = [row for each in session.dose if each["session"] for row in _against_limits(each)]
    caption = "A train whose fate is unknown counts as delivered."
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


def _against_limits(dose: Row) -> list[Row]:
    scopes = (
        ("The session", dose["session"], dose["session_limit"]),
        (f"The most dosed site, {dose['site']}", dose["site_dose"], dose["site_limit"]),
    )
    return [
        {
            "scope": scope,
            "used": used,
            "limit": limit,
            "unit": dose["unit"],
            "share": used / limit if limit else None,
        }
        for scope, used, limit in scopes
    ]


def _by_site(session: SessionFacts) -> list[Row]:
    doses = defaultdict(list)
    for trial in session.trials:
        if trial.step is not None and trial.counts_as_delivered and trial.stimulus:
            doses[trial.site, DOSE_UNITS[trial.stimulus.kind]].append(trial.stimulus.dose)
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
