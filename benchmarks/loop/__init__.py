"""Benchmarks of the running daemon: prediction, faults, endurance and latency."""
