"""Which of many lit neurons drives a target (Lepperød and Kording, 2018).

Count with `count_responses` and `count_lags`, add the counts as more arrive, then `weigh` them.
"""

from estimators.instrument.correlogram import count_lags
from estimators.instrument.findings import Findings, Verdict, weigh
from estimators.instrument.responses import PulseWindows, count_responses

__all__ = ["Findings", "PulseWindows", "Verdict", "count_lags", "count_responses", "weigh"]
