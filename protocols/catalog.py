"""The built-in protocols, by the name that a protocol file gives."""

from typing import Any

from protocols.base import Protocol
from protocols.bursts.protocol import BurstTriggered
from protocols.dose_response import DoseResponse
from protocols.instrument.protocol import OptoConnectivity
from protocols.observe import Observe
from protocols.predict_and_test import PredictAndTest
from protocols.search.find_site import FindSite

PROTOCOLS: dict[str, type[Protocol[Any]]] = {
    "predict-and-test": PredictAndTest,
    "find-site": FindSite,
    "dose-response": DoseResponse,
    "opto-connectivity": OptoConnectivity,
    "burst-triggered": BurstTriggered,
    "observe": Observe,
}
