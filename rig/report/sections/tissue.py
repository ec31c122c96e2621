"""What the watch on the tissue saw."""

from collections import Counter
from collections.abc import Iterator

from rig.analysis.results import Results, SessionFacts
from rig.report.content import Block, Column, Row, Section, Table
from rig.report.wording import capital, counted, duration, listed, whole

_COLUMNS = (
    Column("start_s", "At (s)", whole),
    Column("kind", "Kind"),
    Column("what", "What was seen"),
)


def tissue(results: Results) -> Section | None:
    session = results.session
    if session is None or session.tissue is None:
        return None
    watch, rate = session.tissue, session.header.device.ticks_per_second
    said = ["There was too little rest to learn what is normal: only the mean rate was watched."]
    if watch["rest"]:
        length = duration((watch["rest"][1] - watch["rest"][0]) / rate)
        said = [f"Each channel was judged against its firing up to {length} into the session."]
    if noisy := watch.get("noisy"):
        said.append(f"These had turned noisy, and were not watched: {listed(noisy)}.")
    if not watch["incidents"]:
        said.append("No discharge, silence or lasting artefact was seen.")
    if watch["held"]:
        said.append(f"The watch held back {counted(watch['held'], 'trial')} until a doubt passed.")
    blocks: list[Block] = [" ".join(said)]
    if watch["incidents"]:
        caption = "The rig was disarmed by each, unless it was disarmed already."
        blocks.append(Table("incidents", "Incidents", _rows(session), _COLUMNS, caption))
    return Section("The tissue", blocks)


def tissue_cautions(session: SessionFacts) -> Iterator[str]:
    incidents = session.tissue["incidents"] if session.tissue else []
    kinds = Counter(each["kind"] for each in incidents)
    if count := kinds["after-discharge"]:
        sites = [
            each["site"] or "unknown" for each in incidents if each["kind"] == "after-discharge"
        ]
        yield (
            f"The trains provoked {counted(count, 'after-discharge')}, at site "
            f"{listed(list(dict.fromkeys(sites)))}. The effect there may be that of the discharge: "
            "see The tissue."
        )
    if count := kinds["discharge"] + kinds["discharge at rest"]:
        yield f"The tissue had {counted(count, 'discharge')} of its own: see The tissue."


def _rows(session: SessionFacts) -> list[Row]:
    assert session.tissue
    device = session.header.device
    return [
        {
            "start_s": (each["start_tick"] - device.now_tick) / device.ticks_per_second,
            "kind": each["kind"],
            "site": each["site"],
            "channels": " ".join(each["channels"]),
            "what": capital(each["text"]),
        }
        for each in session.tissue["incidents"]
    ]
