"""Importing this does once what every estimator's worker would do as it starts."""

import rig.daemon.session  # noqa: F401
from estimators.registry import warm_up

warm_up("fcf-online")
