"""The command line with its console open."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager

from testkit.browser import wait_for

#: `fcf-rig`, but its spare worker does not give way: beside other tests, no panel would fill.
_COMMAND = "import rig.cli, rig.daemon.session as s; s.SPARE_NICENESS = 0; rig.cli.main()"


@contextmanager
def running(folder, *arguments):
    """Gives the process of a command, and the console's address as it printed it."""
    output = folder / "terminal.txt"
    environment = os.environ | {"FCF_RIG_HOME": str(folder / "home"), "PYTHONUTF8": "1"}
    with output.open("wb") as file:
        process = subprocess.Popen(
            [sys.executable, "-c", _COMMAND, *map(str, arguments), "--out", "out"],
            cwd=folder,
            env=environment,
            stdout=file,
            stderr=subprocess.STDOUT,
        )

    def printed():
        return output.read_text(encoding="utf-8")

    try:
        yield process, wait_for(lambda: re.search(r"http://\S+(?=\s)", printed()), printed)[0]
    finally:
        process.kill()
        process.wait()
