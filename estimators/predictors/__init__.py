"""Predictions of stimulation effects from rest. `estimators.registry` names them."""
