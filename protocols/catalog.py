"""The built-in protocols, by the name that a protocol file gives."""

from typing import Any

from protocols.base import Protocol
from protocols.burst_triggered import BurstTriggered
from protocols.dose_response import DoseResponse
from protocols.find_site import FindSite
from protocols.observe import Observe
from protocols.opto_connectivity import OptoConnectivity
from protocols.predict_and_test import PredictAndTest

PROTOCOLS: dict[str, type[Protocol[Any]]] = {
    "predict-and-test": PredictAndTest,
    "find-site": FindSite,
    "dose-response": DoseResponse,
    "opto-connectivity": OptoConnectivity,
    "burst-triggered": BurstTriggered,
    "observe": Observe,
}
