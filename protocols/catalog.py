"""The built-in protocols, by the name that a protocol file gives."""

from typing import Any

from protocols.base import Protocol
from protocols.dose_response import DoseResponse
from protocols.observe import Observe
from protocols.predict_and_test import PredictAndTest

PROTOCOLS: dict[str, type[Protocol[Any]]] = {
    "predict-and-test": PredictAndTest,
    "dose-response": DoseResponse,
    "observe": Observe,
}
