"""Going through a recording or a session again."""
