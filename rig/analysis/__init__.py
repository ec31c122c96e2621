"""From a session or a recording to its results, and from those to the output files."""
