"""The terminal, and the few forms in which things are shown on it."""

import math
from typing import Any

from rich.console import Console
from rich.text import Text

screen = Console(highlight=False, markup=False, emoji=False)


def plain(text: str, style: str = "") -> Text:
    """Text that may hold a user's names: never markup, never an escape sequence."""
    return Text("".join(letter if letter.isprintable() else " " for letter in text), style)


def number(value: float | None, digits: int = 2) -> str:
    return "–" if value is None or not math.isfinite(value) else f"{value:.{digits}f}"


def dose_line(dose: dict[str, Any]) -> str:
    unit = dose["unit"]
    return (
        f"{dose['session']:.3g} of {dose['session_limit']:g} {unit} for the session, "
        f"{dose['site_dose']:.3g} of {dose['site_limit']:g} {unit} at the most dosed site"
    )


def left_line(dose: dict[str, Any]) -> str:
    unit, today = dose["unit"], dose["today"]
    where = f"site {today['site']}, which has least" if today["site"] else "each site"
    return (
        f"{today['left']:.4g} of {dose['session_limit']:g} {unit} left today in all, "
        f"and {today['site_left']:.4g} of {dose['site_limit']:g} {unit} at {where}"
    )


def status_lines(status: dict[str, Any]) -> list[Text]:
    """A running daemon's state, for its own terminal and for `ctl`."""
    lines = []
    if status["can_stimulate"]:
        state = plain("ARMED", "bold red") if status["armed"] else plain("disarmed", "bold green")
        if status["fault"]:
            state += plain(f": {status['fault']}", "red")
        if status["awaiting_operator"] and not status["armed"]:
            state += plain("; waiting for `fcf-rig ctl arm`", "bold")
        lines.append(state)
    if status["paused"]:
        lines.append(plain("paused until `fcf-rig ctl resume`", "bold yellow"))
    if status["hazard"]:
        lines.append(plain(status["hazard"], "bold red"))
    if (warning := status["tissue"]["warning"]) and warning != status["fault"]:
        lines.append(plain(warning, "bold yellow"))
    if status["held"]:
        lines.append(plain(f"the next trial is held: {status['held']}", "yellow"))
    stream = status["stream"]
    lines.append(
        plain(
            f"stream     {stream['rate_hz']:.1f} Hz a channel, {stream['lost_frames']} frames "
            f"lost, {sum(stream['dropped_messages'].values())} messages dropped"
        )
    )
    if status["ranking"]:
        best = "  ".join(f"{row['channel']} ({row['score']:.3f})" for row in status["ranking"][:5])
        lines.append(plain(f"best sites {best}, by the rest"))
    if growth := status.get("repeatability"):
        so_far = " ".join(f"{each['repeatability']:.2f}" for each in growth[-6:])
        later = f"; {growth[-1]['in_five_minutes']:.2f} with five more minutes"
        lines.append(plain(f"repeats    {so_far}{later if status['phase'] == 'rest' else ''}"))
    elif status["stability"] is not None:
        lines.append(
            plain(f"stability  {status['stability']:.2f} (1 when the ranking is unchanged)")
        )
    if status["trials"]:
        counts = ", ".join(f"{count} {what}" for what, count in status["trials"].items())
        lines.append(plain(f"trials     {counts}"))
    lines += [plain(f"dose       {dose_line(dose)}") for dose in status["dose"] if dose["session"]]
    if status["array"]:
        used = [dose for dose in status["dose"] if dose["today"]["dose"]] or status["dose"][:1]
        lines += [plain(f"array      {status['array']['name']}: {left_line(d)}") for d in used]
    if status["barred"]:
        lines.append(plain(f"barred     {', '.join(status['barred'])}"))
    return lines
