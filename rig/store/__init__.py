"""A session as one SQLite file: see docs/reference/outputs.md."""

from rig.store.reader import SessionReader, is_session
from rig.store.records import Epoch, Header, LogEntry, Step, TrialRecord
from rig.store.writer import SessionWriter

__all__ = [
    "Epoch",
    "Header",
    "LogEntry",
    "SessionReader",
    "SessionWriter",
    "Step",
    "TrialRecord",
    "is_session",
]
