"""Operator control from another terminal: `fcf-rig ctl`."""
