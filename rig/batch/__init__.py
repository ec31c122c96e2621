"""Many recordings at once: see docs/batch.md."""
