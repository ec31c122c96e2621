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
