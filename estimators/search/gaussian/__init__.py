"""The search of method 1. It is kept so that the sessions that it ran verify and resume."""
