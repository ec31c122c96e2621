"""What a site search last believed of each site."""

from collections import deque
from dataclasses import asdict, dataclass
from typing import Any

from protocols.search.jobs import ShowEstimates
from rig.analysis.results import Results
from rig.analysis.study import Analysis, Evidence, Study
from rig.store import SessionReader
from rig.store.packing import unpack


@dataclass(frozen=True)
class SearchStudy(Study):
    estimates: ShowEstimates

    def sites(self) -> list[dict[str, Any]]:
        found = self.estimates
        return [
            {
                "channel": found.sites[place],
                "effect": float(found.effects[place, 0]),
                "interval": tuple(found.effects[place, 1:].tolist()),
                "trials": int(found.trials[place]),
                "chance_good": float(found.chance_good[place]) if found.is_open[place] else None,
            }
            for place in found.best_first()
        ]

    def hints(self) -> list[dict[str, Any]]:
        return [asdict(hint) | {"verdict": hint.verdict} for hint in self.estimates.hints]

    def summary(self) -> dict[str, Any]:
        leader = self.estimates.leader
        return {"search": {"leader": leader, "sites": self.sites(), "hints": self.hints()}}


def examine_search(results: Results, evidence: Evidence) -> SearchStudy | None:
    if evidence.session is None:
        return None
    with SessionReader(evidence.session) as session:
        latest = deque(session.steps(ShowEstimates.__name__), maxlen=1)
    if not latest:
        return None
    return SearchStudy(ShowEstimates.model_validate(unpack(latest[0].request), strict=False))


ANALYSIS = Analysis(describe=examine_search)
