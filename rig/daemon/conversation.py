"""A protocol, stepped one request at a time: live, in a dry run, or from a stored session."""

from pathlib import Path
from typing import Any

import numpy as np

from estimators.spikes import Spikes
from protocols.base import Protocol
from protocols.requests import Answer, Event, FieldJob, Job, Request, Span
from protocols.strict import ProtocolError
from rig.config.lab_code import describe_fault
from rig.errors import RigError
from rig.store import SessionReader, Step
from rig.store.packing import pack, unpack

_carried_by_worker: dict[str, Any] = {}


class Conversation:
    """`request` is what the protocol is waiting on, or None once it has finished."""

    def __init__(self, protocol: Protocol[Any]) -> None:
        self.number = 0
        self._steps = protocol.run()
        self.request = self._resume(None)

    def answer(self, now_tick: int, answer: Answer) -> None:
        self.number += 1
        self.request = self._resume(Event(now_tick, answer))

    def step(self, now_tick: int, packed_answer: bytes) -> Step:
        assert self.request is not None
        kind, fields = type(self.request).__name__, self.request.model_dump(warnings=False)
        return Step(self.number, now_tick, kind, pack(fields), packed_answer)

    def stored_answer(self, step: Step) -> Answer:
        """A protocol is only ever told what the store holds, so that replays cannot drift."""
        assert self.request is not None
        answer: Answer = self.request.answer_type.model_validate(unpack(step.answer))
        return answer

    def differs_from(self, step: Step) -> str | None:
        """How the present request differs from a stored step's, if it does."""
        kind = type(self.request).__name__ if self.request else "nothing more"
        if step.number != self.number:
            return f"step {self.number} is missing"
        if self.request is None or kind != step.kind:
            return f"the protocol now asks for {kind}"
        asked = unpack(pack(self.request.model_dump(warnings=False)))
        return first_difference(unpack(step.request), asked)

    def _resume(self, event: Event | None) -> Request[Any] | None:
        try:
            request = next(self._steps) if event is None else self._steps.send(event)
        except StopIteration:
            return None
        except ProtocolError as error:
            raise RigError(str(error)) from error
        except Exception as error:
            raise RigError(f"the protocol failed: {describe_fault(error)}") from error
        if not isinstance(request, Request):
            raise RigError(
                f"the protocol yielded {request!r}, which is no request: use `yield from`"
            )
        return request


def run_job(
    path: Path, job: Job[Any] | FieldJob[Any], carried: dict[str, Any] | None = None
) -> tuple[bytes, dict[str, Any]]:
    """Compute a job from a session's file. Returns its packed answer and its display fields.

    `carried` saves work if it is kept from one job of a session to the next.
    """
    carried = {} if carried is None else carried
    if "header" not in carried:
        with SessionReader(path) as session:
            carried["header"] = session.header, session.header.preparation()
    header, preparation = carried["header"]

    # Opened only to read: an open reader keeps the writer from emptying its log.
    def read(spans: list[Span]) -> Spikes:
        with SessionReader(path, header) as session:
            return session.spikes(spans)

    if isinstance(job, FieldJob):
        with SessionReader(path, header) as session:
            fields = [session.lfp(span) for span in job.spans()]
        answer: Answer = job.run(fields, preparation)
    else:
        answer = job.compute(read, preparation, carried)
    shown = [name for name, field in type(answer).model_fields.items() if field.exclude]
    return pack(answer.model_dump()), {name: getattr(answer, name) for name in shown}


def run_in_worker(path: Path, job: Job[Any] | FieldJob[Any]) -> tuple[bytes, dict[str, Any]]:
    """A worker's process serves one session, so it can carry work from job to job."""
    return run_job(path, job, _carried_by_worker)


def first_difference(stored: Any, fresh: Any, where: str = "") -> str | None:
    """Numbers may differ in their last digits, as they do between processors and libraries.

    Keys that only `fresh` has are passed over: a later release may add them.
    """
    if isinstance(stored, dict) and isinstance(fresh, dict):
        numbered = any(not isinstance(key, str) for key in (*stored, *fresh))
        pairs = [
            (stored.get(key), fresh.get(key), f"{where}.{key}".lstrip("."))
            for key in ({**stored, **fresh} if numbered else stored)
        ]
    elif isinstance(stored, list) and isinstance(fresh, list) and len(stored) == len(fresh):
        pairs = [
            (a, b, f"{where}[{i}]") for i, (a, b) in enumerate(zip(stored, fresh, strict=True))
        ]
    elif isinstance(stored, np.ndarray | float) and isinstance(fresh, np.ndarray | float):
        return _numeric_difference(np.asarray(stored), np.asarray(fresh), where)
    elif type(stored) is type(fresh) and stored == fresh:
        return None
    else:
        return f"{where} was {str(stored)[:60]} and is now {str(fresh)[:60]}"
    return next(filter(None, (first_difference(*pair) for pair in pairs)), None)


def _numeric_difference(stored: np.ndarray, fresh: np.ndarray, where: str) -> str | None:
    if stored.shape != fresh.shape:
        return f"{where} had the shape {stored.shape} and now has {fresh.shape}"
    if stored.dtype.kind == "f":
        unequal = ~np.isclose(stored, fresh, rtol=1e-6, atol=1e-9, equal_nan=True)
    else:
        unequal = np.asarray(stored != fresh)
    if not unequal.any():
        return None
    index = np.unravel_index(unequal.argmax(), unequal.shape)
    place = f"{where}{[int(i) for i in index] or ''}"
    return f"{place} was {stored[index]:.9g} and is now {fresh[index]:.9g}"
