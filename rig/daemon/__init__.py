"""The asyncio daemon. `session.run_session` assembles it; docs/architecture.md maps it."""
