"""What touches the world: wire, daemon, safety, store, recordings, console and report."""

__version__ = "0.1.0"
