"""A lab's own protocol: test the best few sites, drop the weaker half, and repeat.

fcf-rig run examples/knockout.toml --code examples/knockout.py
"""

from protocols.lab import Conclude, Note, Phase, StimulationProtocol, StimulationSettings


class KnockoutSettings(StimulationSettings):
    entrants: int = 4
    trials_per_round: int = 10


class Knockout(StimulationProtocol):
    settings_type = KnockoutSettings

    def run(self):
        yield from self.rest()
        sites = self.ranked_sites()[: self.settings.entrants]
        while len(sites) > 1:
            sites = yield from self.play_round(sites)
        yield from self.ask(Conclude(text=f"Site {sites[0]} won the knockout."))

    def play_round(self, sites):
        order = self.interleave(sites, self.settings.trials_per_round, shams=2)
        yield from self.ask(Phase(name=f"round of {len(sites)}", trials=len(order)))
        for site in order:
            # Every trial passes the rig's gate. A refused one comes back with its reason.
            yield from self.trial(site)

        effect = {}
        for site in sites:
            measured = yield from self.measure(site)
            effect[site] = measured.mean_ks if measured.trials else 0.0
        survivors = sorted(sites, key=effect.get, reverse=True)[: len(sites) // 2]
        yield from self.ask(Note(text=f"still in: {', '.join(survivors)}"))
        return survivors
