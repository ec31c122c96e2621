"""One driver for each stimulator."""
