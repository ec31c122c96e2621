"""The parts of the manual that are generated from the code.

A page asks for one with a line such as `<!-- generated: commands -->`.
"""

import re
from collections.abc import Callable

from docs.tools.reference import commands, python_names, settings

_REQUEST = re.compile(r"^<!-- generated: ([\w-]+) -->$", re.MULTILINE)
PARTS: dict[str, Callable[[], str]] = {
    "commands": commands.commands,
    "presets": commands.presets,
    "protocol-file": settings.protocol_file,
    "rig-file": settings.rig_file,
    "nwb-details": settings.nwb_details,
    "python": python_names.python_names,
}


def filled(page: str) -> str:
    return _REQUEST.sub(lambda request: PARTS[request[1]](), page)
