"""Limits, the ledger that enforces them, and the gate that every command passes."""
