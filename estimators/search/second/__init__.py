"""What method 2 does differently. It is kept so that the sessions that it ran verify and resume."""
