"""Groups of channels that act together."""
