"""What an experiment decides: events in, requests out."""
