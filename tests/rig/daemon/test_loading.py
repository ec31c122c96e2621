"""A stimulator that holds fewer trains than a protocol uses."""

from rig import wire
from rig.daemon.loading import Magazine
from rig.daemon.stream import difference
from tests.rig.support import TRAIN, Bench, asking_for, daemon_on, eventually, served

WEAK = TRAIN.with_strength(5.0)


def magazine(barred=()):
    sites = [str(number) for number in range(128)]
    holds = wire.Capabilities(kinds=["biphasic"], sites=sites, max_loaded=8, max_loaded_per_site=1)
    return Magazine(holds, lambda site, _: site not in barred)


def trains(sites):
    return [(str(site), TRAIN) for site in sites]


def test_a_round_is_loaded_once_and_without_its_barred_sites():
    held = magazine(barred={"3"})
    assert held.prepare(trains(range(8))) == trains([0, 1, 2, 4, 5, 6, 7])
    assert held.prepare(trains([5, 1])) is None
    assert held.require("5", TRAIN) is None and held.require("3", TRAIN) is None
    held.forget()
    assert held.require("5", TRAIN) == trains([5, 1])


def test_a_sweep_of_128_sites_takes_16_loads():
    held, loads = magazine(), []
    assert held.prepare(trains(range(128))) is None
    for train in trains(range(128)):
        loads += filter(None, [held.require(*train)])
        held.use(*train)
    assert loads == [trains(range(first, first + 8)) for first in range(0, 128, 8)]


def test_another_strength_displaces_the_train_at_its_site_alone():
    held = magazine()
    held.prepare(trains([1, 2]))
    assert held.require("1", WEAK) == [("1", WEAK), ("2", TRAIN)]


def test_narrower_ranges_do_not_make_it_another_device():
    before = Bench().describe()

    def changed(**keys):
        return before.model_copy(update={"stimulator": before.stimulator.model_copy(update=keys)})

    assert difference(before, changed(ranges={"duration_ms": [0, 1000]})) is None
    assert difference(before, changed(sites=["a"])) == "other stimulator"


async def test_each_train_is_loaded_before_its_trial_with_a_baseline_between(tmp_path):
    bench, loads = Bench(), []
    bench.max_loaded = 1
    bench.load = lambda trains: loads.append((trains[0].site, bench.now_tick())) or []
    wanted = asking_for(*[(site, TRAIN) for site in "abbc"])
    patient = {"stale_s": 10, "ack_timeout_s": 10, "heartbeat_timeout_s": 10}
    with served(bench, watchdog=patient | {"onset_tolerance_s": 1}) as (rig, address):
        async with daemon_on(rig, address, wanted, tmp_path) as running:
            running.daemon.operate("arm")
            await eventually(running.task.done)
    assert [site for site, _ in loads] == ["a", "b", "c"]
    assert [command.site for command in bench.delivered] == list("abbc")
    for command in bench.delivered:
        assert command.onset_tick >= dict(loads)[command.site] + 500
