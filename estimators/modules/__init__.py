"""Modules and their robustness (Jain, Lindsey and Zhu): graphs, communities and their tests.

A graph is a matrix `[efferent, afferent]`, from any estimator or from the trials of a task.
A partition is a label for each channel; a channel labelled -1 takes no part.
"""

from estimators.modules.behaviour import agreement_graph, coding_direction, coding_recovery
from estimators.modules.communities import ALGORITHMS, find_communities
from estimators.modules.graphs import correlation_graph, granger_graph, strongest_links
from estimators.modules.matching import best_match, match_communities
from estimators.modules.partitions import modularity, modularity_test

__all__ = [
    "ALGORITHMS",
    "agreement_graph",
    "best_match",
    "coding_direction",
    "coding_recovery",
    "correlation_graph",
    "find_communities",
    "granger_graph",
    "match_communities",
    "modularity",
    "modularity_test",
    "strongest_links",
]
