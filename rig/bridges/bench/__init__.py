"""The first hour with real hardware: trains into a test load, and what was recorded of them."""
