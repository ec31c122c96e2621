"""Bursts in the field potential, and stimulation that waits for them."""
