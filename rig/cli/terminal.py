"""Progress in the terminal. It draws from its own thread: a frozen window cannot stall the rig."""

import asyncio
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, Self

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from rig.cli.screen import number, plain, screen, status_lines

if TYPE_CHECKING:
    from rig.daemon.daemon import Daemon

_REFRESH_S = 0.25
_STYLES = {"info": "dim", "warning": "yellow", "alarm": "bold red"}


class Terminal:
    def __init__(self) -> None:
        self._status: dict[str, Any] | None = None
        self._lines: queue.SimpleQueue[Text] = queue.SimpleQueue()
        self._last_told: tuple[str, int, bool] | None = None
        self._finished = threading.Event()
        self._thread = threading.Thread(target=self._draw, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()
        self._thread.join(timeout=2)

    def say(self, text: str) -> None:
        self._lines.put(plain(text, "bold"))

    async def follow(self, daemon: "Daemon") -> None:
        device = daemon.header.device
        # A recording keeps its own times; a live device's counter means nothing to anyone.
        zero_tick = 0 if device.lockstep else device.now_tick
        last_id = max(daemon.journal.recalled_id - 1, 0)
        try:
            while True:
                last_id = self._take(daemon, last_id, zero_tick, device.ticks_per_second)
                await asyncio.sleep(_REFRESH_S)
        finally:
            self._take(daemon, last_id, zero_tick, device.ticks_per_second)

    def _take(self, daemon: "Daemon", last_id: int, start_tick: int, rate: float) -> int:
        for entry in daemon.journal.recent:
            if entry.id > last_id:
                last_id, at_s = entry.id, (entry.tick - start_tick) / rate
                self._lines.put(plain(f"{at_s:8.1f} s  {entry.text}", _STYLES[entry.level]))
        self._status = daemon.status() | {"time_s": (daemon.stream.now_tick - start_tick) / rate}
        return last_id

    def _draw(self) -> None:
        waiting = Text("Starting. The first run on a computer compiles its kernels.", "dim")
        live = Live(waiting, console=screen, auto_refresh=False, transient=True)
        with suppress(OSError, SystemExit), live:  # the window may be closed under us
            while True:
                is_last = self._finished.wait(_REFRESH_S)
                while not self._lines.empty():
                    screen.print(self._lines.get(), soft_wrap=True)
                if is_last:
                    return
                if self._status and screen.is_terminal:
                    live.update(_panel(self._status), refresh=True)
                elif self._status:
                    self._tell(self._status)

    def _tell(self, status: dict[str, Any]) -> None:
        """For a log file: a line at each quarter of a phase."""
        told = status["phase"], int(4 * (status["progress"] or 0)), status["awaiting_operator"]
        if told != self._last_told:
            self._last_told = told
            progress = "" if status["progress"] is None else f" {status['progress']:.0%}"
            best = " ".join(row["channel"] for row in status["ranking"][:5])
            line = f"{status['time_s']:8.1f} s  {status['phase']}{progress}"
            line += f", best sites by the rest {best}" if best else ""
            line += "; waiting for `fcf-rig ctl arm` or `resume`" if told[2] else ""
            screen.print(plain(line), soft_wrap=True)


def _panel(status: dict[str, Any]) -> RenderableType:
    progress = status["progress"]
    head = Table.grid(padding=(0, 1))
    head.add_row(
        plain(f"{status['phase']:10}", "bold"),
        ProgressBar(1, progress or 0, width=40, pulse=progress is None),
        "" if progress is None else f"{progress:.0%}",
        f"{status['time_s']:.0f} s",
    )
    sites = Table("site", "trials", "mean KS", "r", box=None, header_style="dim")
    for row in sorted(status["sites"], key=lambda row: -(row["mean_ks"] or 0))[:8]:
        sites.add_row(
            plain(row["channel"]), str(row["trials"]), number(row["mean_ks"], 3), number(row["r"])
        )
    return Group("", head, *status_lines(status), *([sites] if status["sites"] else []))


@contextmanager
def working(text: str) -> Iterator[None]:
    with screen.status(text):
        yield


@contextmanager
def progress_bar(text: str) -> Iterator[Callable[[float, float], None]]:
    """Gives a function to call with the work done and the work in all."""
    columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(*columns, console=screen, transient=True, disable=not screen.is_terminal) as bar:
        task = bar.add_task(text, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
