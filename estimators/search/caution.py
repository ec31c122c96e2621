"""How much the search expects to be surprised."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Caution:
    #: The degrees of freedom of a site's strength around what its peers expect of it.
    freedom: float = 4
    #: If every site strayed from its peers, about so many would beat the best so far.
    rivals: float = 2
    #: The expected spread of the sites' strengths, and the deviation of its logarithm.
    spread: float = 0.8
    spread_doubt: float = 0.4
    #: Peers lend each other evidence, but a winner needs enough of its own for a failure to show.
    own_trials: int = 10
    #: The most that one trial may vary, in best responses. Rare bursts vary by several.
    most_noise: float = 4.5
    #: A site may be steady by luck. It takes this many repeats to believe half of its peers' noise.
    steady_repeats: int = 30
    #: While nothing responds, each site is looked at this many times.
    looks: int = 2
