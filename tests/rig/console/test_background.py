import asyncio

import pytest

from rig.console import background
from rig.console.background import Background
from rig.errors import RigError


def double(value):
    if value is None:
        raise RigError("nothing to double")
    return 2 * value


@pytest.fixture
async def bench(monkeypatch):
    monkeypatch.setattr(background, "_SHORTEST_REST_S", 0.0)

    class Bench:
        cost_s = 0.0

        def __init__(self):
            self.calls, self.complaints = 0, []
            self.background = Background(self.call, self.complaints.append)
            self.task = asyncio.create_task(self.background.run())

        async def call(self, function, *arguments):
            self.calls += 1
            return function(*arguments)[0], self.cost_s

        async def ask(self, value, version):
            self.background.latest(double, value, version=version)
            await asyncio.sleep(0.01)
            return self.background.latest(double, value, version=version)

    made = Bench()
    yield made
    made.background.finish()
    await made.task


async def test_a_result_is_computed_once_for_each_version(bench):
    assert [await bench.ask(3, version) for version in (1, 1, 1, 2, 2)] == [6] * 5
    assert bench.calls == 2


async def test_costly_work_rests_until_the_session_ends(bench):
    bench.cost_s = 100.0
    assert [await bench.ask(3, version) for version in range(4)] == [6] * 4
    assert await bench.ask(4, 0) is None
    assert bench.calls == 1
    bench.background.finish()
    await bench.task
    assert bench.background.latest(double, 4, version=0) == 8


async def test_nothing_is_computed_for_a_browser_that_has_gone(bench, monkeypatch):
    monkeypatch.setattr(background, "_WANTED_FOR_S", 0.0)
    assert await bench.ask(3, 1) is None
    assert bench.calls == 0


async def test_a_failure_is_told_and_not_tried_again_at_once(bench):
    assert [await bench.ask(None, 1) for _ in range(3)] == [None] * 3
    assert bench.complaints == ["the console's double failed: nothing to double"]
