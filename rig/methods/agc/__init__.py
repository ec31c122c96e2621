"""Adaptive Granger causality: signed links over time, and a monitor that notices them change."""
