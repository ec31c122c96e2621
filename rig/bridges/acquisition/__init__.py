"""One reader for each acquisition system, and what they share."""
