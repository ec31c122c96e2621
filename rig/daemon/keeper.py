"""The event loop's view of the array's record, which it writes from a thread of its own."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from rig import wire
from rig.config.rig_file import RigSettings
from rig.daemon.array import Briefing, open_record
from rig.errors import RigError
from rig.safety.ledger import Dose
from rig.store.array_record import ArrayRecord, EventKind, Standing
from rig.store.turns import TurnBook

T = TypeVar("T")

#: How soon a bar or a dose from another process is seen, if no train comes first.
_LOOK_EVERY_S = 2.0


class Keeper:
    """Until `open`, it keeps nothing: a simulator that the daemon started has no past.

    After one failure nothing more is written, and the rig cannot be armed.
    """

    def __init__(self, session: str) -> None:
        self.briefing = Briefing()
        self.failure: str | None = None
        #: Told what other sessions have done to the array, whenever that is read.
        self.on_standing: Callable[[Standing], None] = lambda standing: None
        self.session = session
        self._record: ArrayRecord | None = None
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="array")
        self._reserved: tuple[Dose, int] | None = None

    def open(self, rig: RigSettings, device: wire.Description) -> None:
        """It may block."""
        try:
            self._record, self.briefing = open_record(rig, device, self.session)
        except RigError as error:
            self.failure = str(error)

    @property
    def has_record(self) -> bool:
        return self._record is not None

    def close(self) -> None:
        self._thread.shutdown()
        if self._record:
            self._record.close()

    def begin(self, rig: RigSettings, device: wire.Description, folder: Path) -> None:
        where = folder.resolve(), device, rig.device.address if rig.device else ""
        self._submit(lambda record: record.begin(self.session, *where, rig.limits))

    def make_up(self, doses: list[Dose]) -> None:
        self._submit(lambda record: record.make_up(self.session, doses))

    def reserve(self, dose: Dose) -> asyncio.Future[None]:
        """Enter a train before it is sent, and then read the standing. Of two daemons that do so
        at once, the later sees the earlier, so they cannot both spend the last of a dose.
        """

        def enter(record: ArrayRecord) -> None:
            self._reserved = dose, record.add(self.session, dose)

        self._submit(enter)
        return asyncio.ensure_future(self.refresh())

    def release(self) -> None:
        """The train that was last reserved did not go out."""

        def take_back(record: ArrayRecord) -> None:
            assert self._reserved
            record.take_back(self.session, *self._reserved)

        self._submit(take_back)

    def add(self, dose: Dose) -> None:
        self._submit(lambda record: record.add(self.session, dose))

    def note(self, kind: EventKind, site: str | None, text: str) -> None:
        self._submit(lambda record: record.note(self.session, kind, site, text))

    def take_turns(self, work: Callable[[TurnBook], T]) -> asyncio.Future[T | None]:
        return asyncio.shield(self._submit(lambda record: work(TurnBook(record.path))))

    async def refresh(self) -> None:
        """Returns once all that was handed over is on disk, or `failure` is set."""
        reading = self._submit(lambda record: record.standing(self.session))
        if standing := await asyncio.shield(reading):
            self.on_standing(standing)

    async def watch(self) -> None:
        while self._record:
            await asyncio.sleep(_LOOK_EVERY_S)
            await self.refresh()

    def status(self) -> dict[str, Any] | None:
        identity = self.briefing.identity
        return {"name": str(identity), "is_named": identity.is_named} if identity else None

    def _submit(self, work: Callable[[ArrayRecord], T]) -> asyncio.Future[T | None]:
        loop, record = asyncio.get_running_loop(), self._record
        if record is None:
            (nothing := loop.create_future()).set_result(None)
            return nothing

        def attempt() -> T | None:
            try:
                return None if self.failure else work(record)
            except Exception as error:  # whatever it is, the record is no longer whole
                self.failure = str(error) or repr(error)
                return None

        return loop.run_in_executor(self._thread, attempt)
