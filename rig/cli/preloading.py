"""Imports made on the second core, while the first is busy with arithmetic."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module


@contextmanager
def importing(*modules: str) -> Iterator[None]:
    """They are whole when the block ends. Within it, import no part of their packages without the
    whole: two threads that enter a cycle of imports at different places get half-made modules.
    """

    def load() -> None:
        with suppress(Exception):  # it fails again, and is reported, where it is needed
            for name in modules:
                import_module(name)

    thread = threading.Thread(target=load)
    thread.start()
    try:
        yield
    finally:
        thread.join()
