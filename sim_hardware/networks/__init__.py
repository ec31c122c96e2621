"""Network models whose wiring is known, so that what is inferred from them can be checked."""
