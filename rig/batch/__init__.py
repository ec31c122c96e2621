"""Many recordings at once: see docs/how-to/compare-sessions.md."""
