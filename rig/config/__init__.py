"""The two files that a user writes: the rig file and the protocol file."""
