"""The simulated network behind each vendor's own protocol, with its documented quirks.

They listen on loopback only, and share no encoding with the bridges that they test.
"""
