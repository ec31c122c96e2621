"""pydantic's findings as one line that names each key."""

from pydantic import ValidationError
from pydantic_core import ErrorDetails

#: The tags of a union appear in an error's path, but not in anyone's file.
_TAGS = {
    "biphasic",
    "open-ephys",
    "intan",
    "blackrock",
    "spikeglx",
    "lsl",
    "pulse-pal",
    "cerestim",
    "stimjim",
    "custom",
}


def explain(error: ValidationError) -> str:
    # An unknown key comes first: it is usually why another is missing.
    problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    lines = [_one(problem) for problem in problems[:3]]
    return "; ".join(lines) + (f"; and {len(problems) - 3} more" if len(problems) > 3 else "")


def _one(problem: ErrorDetails) -> str:
    key = ".".join(str(part) for part in problem["loc"] if part not in _TAGS)
    key = key.replace("stimulus.light.", "stimulus.")
    if problem["type"] == "extra_forbidden":
        return f"unknown key {key}"
    if problem["type"] == "missing":
        return f"{key} is missing"
    if problem["type"] == "union_tag_not_found":
        return f"{key or 'the message'} needs its {problem['ctx']['discriminator']}"
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
    value = problem["input"]
    if problem["type"] != "value_error" and isinstance(value, int | float | str):
        return f"{key} = {repr(value)[:60]} {message}"
    return f"{key}: {message}" if key else message
