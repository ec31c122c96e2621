"""The daemon. `session.run_session` assembles it; docs/explanation/architecture.md maps it."""
