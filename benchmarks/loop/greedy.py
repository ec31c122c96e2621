"""A protocol that behaves in the dry run, then asks for more than the limits allow."""

from protocols.lab import Steps, StimulationProtocol, StimulationSettings
from protocols.requests import Trial


class Greedy(StimulationProtocol[StimulationSettings]):
    def run(self) -> Steps[None]:
        while not self.preparation.lockstep:
            stimulus = self.settings.stimulus.with_strength(float(self.rng.uniform(8, 18)))
            onset_tick = self.now_tick + self.preparation.ticks(self.rng.uniform(0, 0.15))
            site = str(self.rng.integers(1, 9))
            yield from self.ask(Trial(site=site, stimulus=stimulus, onset_tick=onset_tick))
