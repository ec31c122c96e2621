"""Screening against simulated faults: what it finds, what it costs, and what it must leave."""
