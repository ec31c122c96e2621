"""Directed information among spike trains, and between them and bursts."""
