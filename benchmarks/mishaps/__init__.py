"""The mishaps of an experiment day, by the thousand, judged from the stimulator's own log."""
