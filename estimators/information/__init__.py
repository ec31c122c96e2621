"""Directed information between point processes (Akella et al.)."""

from estimators.information.graph import Graph, information_graph
from estimators.information.measure import Measure, directed_information
from estimators.information.significance import Design

__all__ = ["Design", "Graph", "Measure", "directed_information", "information_graph"]
