import pytest

from rig.daemon import sentinel, session
from rig.daemon.workers import Worker


@pytest.fixture(autouse=True)
def no_warm_up(monkeypatch):
    call = Worker.call

    async def unless_warming(worker, function, *arguments):
        if function is sentinel.learn_baseline:  # quicker than starting a process for it
            return function(*arguments)
        return None if function is session.warm_up else await call(worker, function, *arguments)

    monkeypatch.setattr(Worker, "call", unless_warming)
