"""Adaptive Granger causality (Sheikhattar et al. 2018): signed links that change over time."""

from estimators.agc.tracking import Tracking, track

__all__ = ["Tracking", "track"]
