"""The `fcf-rig` command. Commands import what they need when called, so `ctl stop` is quick."""

import os
import sys


def main() -> None:
    # BLAS threads spin while they wait, which on a busy computer starves the loop and each other.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # Windows gives a file or a pipe its old code page, which has no ρ or ≤.
            is_ours_to_choose = not (stream.isatty() or os.environ.get("PYTHONIOENCODING"))
            stream.reconfigure(encoding="utf-8" if is_ours_to_choose else None, errors="replace")

    from rig.cli.app import app
    from rig.errors import RigError

    try:
        app(prog_name="fcf-rig")
    except Exception as error:
        if os.environ.get("FCF_RIG_TRACEBACK"):
            raise
        if isinstance(error, RigError | ValueError | MemoryError):
            cause = str(error) or "out of memory"
        elif isinstance(error, OSError):
            cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        else:
            cause = f"internal error, {error!r}; set FCF_RIG_TRACEBACK=1 to see where"
        printable = "".join(letter if letter.isprintable() else " " for letter in cause)
        sys.exit(f"fcf-rig: {printable}")
