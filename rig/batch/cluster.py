"""Jobs on dask.distributed: worker processes of our own, or a lab's scheduler."""

import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rig.batch import tasks
from rig.batch.tasks import SourceJob
from rig.errors import RigError, import_extra

CONNECT_TIMEOUT_S = 15
_LOCAL_CONFIG: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # A worker that is silent inside a long kernel is not dead.
    "distributed.scheduler.worker-ttl": None,
    # dask would give BLAS one thread, whose sums may round otherwise than those of `analyze`.
    "distributed.nanny.pre-spawn-environ": {},
}

#: A job with the draft of its results, or with what went wrong.
Outcome = tuple[SourceJob, Path | Exception]


@contextmanager
def local_client(workers: int) -> Iterator[Any]:
    distributed, dask = import_extra("distributed", "batch"), import_extra("dask", "batch")
    with (
        dask.config.set(_LOCAL_CONFIG),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",  # given None, older dasks bind all interfaces
            memory_limit=0,  # one large recording may need more than an equal share
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def remote_client(address: str) -> Any:
    distributed = import_extra("distributed", "batch")
    try:
        return distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RigError(
            f"no dask scheduler answers at {address} ({error}): "
            "give the address that `dask scheduler` prints, such as tcp://HOST:8786"
        ) from error


def outcomes(client: Any, jobs: Sequence[SourceJob]) -> Iterator[Outcome]:
    """Each job's outcome, as it comes. dask itself repeats the work of a worker that dies."""
    killed_worker = import_extra("distributed", "batch").KilledWorker
    suspects = []
    for job, outcome in _attempt(client, jobs):
        if not isinstance(outcome, killed_worker):
            yield job, outcome
        elif len(jobs) == 1:
            yield job, RigError("every worker that took it died, perhaps for lack of memory")
        else:
            suspects.append(job)
    # dask blames all the tasks that a dead worker held, so each is tried again on its own.
    for job in suspects:
        yield from outcomes(client, [job])


def _attempt(client: Any, jobs: Sequence[SourceJob]) -> Iterator[Outcome]:
    arrivals = import_extra("distributed", "batch").as_completed(loop=client.loop)
    waiting: dict[str, tuple[SourceJob, Any]] = {}

    def expect(future: Any, job: SourceJob, begun: Any = None) -> None:
        waiting[future.key] = job, begun
        arrivals.add(future)

    for job in jobs:
        begun = client.submit(tasks.begin, job, pure=False)
        expect(client.submit(tasks.draft_or_size, begun, priority=2), job, begun)
    for future in arrivals:
        job, begun = waiting.pop(future.key)
        try:
            outcome = future.result()
            if isinstance(outcome, int):
                expect(_in_blocks(client, job, begun, outcome), job)
                continue
        except CancelledError:
            outcome = RigError("the scheduler was lost, or cancelled the work: run again")
        except Exception as error:
            outcome = error
        yield job, outcome


def _in_blocks(client: Any, job: SourceJob, rest: Any, n_channels: int) -> Any:
    """These go before further sources, whose counts would otherwise pile up in memory."""
    assert job.block_size
    rows, size = range(n_channels), job.block_size
    blocks = [
        client.submit(tasks.flow_rows, rest, rows[first : first + size], priority=1)
        for first in rows[::size]
    ]
    return client.submit(tasks.conclude, job, *blocks, priority=1, pure=False)
