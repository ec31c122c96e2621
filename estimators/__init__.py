"""Arrays in, arrays out: flow, effects, scores and the other estimators."""
