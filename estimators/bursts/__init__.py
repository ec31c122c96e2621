"""Oscillatory bursts in a field potential as a marked point process (Akella et al.)."""

from estimators.bursts.bands import BANDS, Band
from estimators.bursts.detection import Bursts
from estimators.bursts.learning import BurstModel, learn_bursts

__all__ = ["BANDS", "Band", "BurstModel", "Bursts", "learn_bursts"]
