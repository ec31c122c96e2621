import csv
import logging
import socket
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
from filelock import FileLock

from rig.batch import cluster, run
from rig.errors import RigError
from tests.rig.batch.recordings import QUICK, assert_same_results, write_recording
from tests.rig.support import fcf_rig

distributed = pytest.importorskip("distributed")


def scheduler_on_loopback(**options):
    return distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp",
        processes=False,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
        **options,
    )


@pytest.fixture
def on_threads():
    """Flags for a worker in this process, which has no start-up to pay."""
    with scheduler_on_loopback(n_workers=1, threads_per_worker=2) as lab:
        yield "--scheduler", lab.scheduler_address


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


class KillAfterFirstBlock(distributed.SchedulerPlugin):
    """Kills the worker that holds the first block of efferents, before anything has used it."""

    def __init__(self, processes):
        self.processes, self.started, self.victim = processes, Counter(), None

    def start(self, scheduler):
        self.scheduler = scheduler

    def transition(self, key, start, finish, *arguments, **details):
        self.started[key] += finish == "processing"
        if finish == "memory" and key.startswith("flow_rows") and not self.victim:
            self.victim = self.processes[self.scheduler.workers[details["worker"]].name]
            self.victim.kill()
            self.victim.wait()


def test_a_worker_killed_in_mid_run_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "BLOCK_SIZE", 3)
    sources = [
        write_recording(tmp_path / "large.csv", seed=1, channels=12, stimulated=True),
        write_recording(tmp_path / "small.csv", seed=2, stimulated=True),
    ]
    flags = "--stim", "{folder}/{stem}_stim.csv", "--out", tmp_path / "out", *QUICK
    with ExitStack() as stack:
        lab, processes = stack.enter_context(scheduler_on_loopback(n_workers=0)), {}
        for name in ("one", "two"):
            command = [sys.executable, "-m", "distributed.cli.dask_worker", lab.scheduler_address]
            command += ["--name", name, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny"]
            command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            processes[name] = stack.enter_context(subprocess.Popen(command))
            stack.callback(processes[name].kill)
        lab.wait_for_workers(2, timeout=200)
        killer = KillAfterFirstBlock(processes)
        killer.start(lab.scheduler)
        lab.scheduler.add_plugin(killer)
        fcf_rig("batch", *sources, "--scheduler", lab.scheduler_address, *flags)
        assert [each.poll() is None for each in processes.values()].count(True) == 1
    blocks = [count for key, count in killer.started.items() if key.startswith("flow_rows")]
    assert len(blocks) == 4 and max(blocks) > 1
    for source in sources:
        alone, stim = tmp_path / source.stem, tmp_path / f"{source.stem}_stim.csv"
        fcf_rig("analyze", source, "--stim", stim, "--out", alone, *QUICK)
        assert_same_results(tmp_path / "out" / source.stem, alone)
    with np.load(tmp_path / "out/large/flow.npz") as found:
        assert np.isnan(found["p_value"][0]).all() and np.isfinite(found["p_value"][1:, 1:]).all()
    assert len(table(tmp_path / "out/tables/predictors-by-session.csv")) == 4
    assert not list((tmp_path / "out").glob(".batch-drafts*"))


def test_a_local_run_listens_on_loopback_and_outlives_bad_files(tmp_path, monkeypatch):
    listening, outcomes = [], cluster.outcomes

    def watched(client, jobs):
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            if process.status() != psutil.STATUS_ZOMBIE:
                ports = process.net_connections()
                listening.extend(each.laddr.ip for each in ports if each.status == "LISTEN")
        return outcomes(client, jobs)

    monkeypatch.setattr(cluster, "outcomes", watched)
    write_recording(tmp_path / "good.csv")
    (tmp_path / "bad.csv").write_text("time_s,channel\n1.5,1\nnoon,2\n")
    sources = "bad.csv", "good.csv", "absent.csv"
    refusal = fcf_rig(
        "batch", *sources, "--out", "out", "--workers", 1, *QUICK, ok=False, cwd=tmp_path
    )
    assert "2 source(s) failed: absent, bad" in refusal
    assert set(listening) == {"127.0.0.1"}
    assert [row["session"] for row in table(tmp_path / "out/tables/sessions.csv")] == ["good"]
    absent, bad = table(tmp_path / "out/tables/failures.csv")
    assert "does not exist" in absent["cause"] and "line 3" in bad["cause"]
    assert not (tmp_path / "out/bad").exists()


def test_a_rerun_does_only_what_changed_and_spares_the_users_files(tmp_path, on_threads):
    source, folder = write_recording(tmp_path / "day.csv"), tmp_path / "out/day"
    command = "batch", source, "--out", tmp_path / "out", *QUICK, *on_threads
    assert "done     day" in fcf_rig(*command)
    (folder / "notes.txt").write_text("mine")
    written_at = (folder / "flow.npz").stat().st_mtime_ns
    assert "skipped  day" in fcf_rig(*command)
    assert (folder / "flow.npz").stat().st_mtime_ns == written_at

    write_recording(source, channels=4)
    assert "done     day" in fcf_rig(*command)
    assert table(tmp_path / "out/tables/sessions.csv")[0]["channels"] == "4"
    assert (folder / "notes.txt").read_text() == "mine"

    (folder / "tables/ranking.csv").write_text("annotated")
    assert "ranking.csv has been edited" in fcf_rig(*command, "--seed", 1, ok=False)
    assert (folder / "tables/ranking.csv").read_text() == "annotated"


def test_refusals_come_before_any_work(tmp_path, monkeypatch):
    source, out = write_recording(tmp_path / "day.csv"), tmp_path / "out"

    def refusal(*flags):
        return fcf_rig("batch", source, "--out", out, *flags, ok=False)

    assert "estimator.bins" in refusal("--set", "estimator.bins=3")
    assert "day_stim.csv does not exist" in refusal("--stim", "{folder}/{stem}_stim.csv")
    (tmp_path / "measures.csv").write_text("session,score\nnight,1\n")
    assert "names none of the sessions" in refusal("--measures", tmp_path / "measures.csv")
    with FileLock(out / ".batch.lock"):
        assert "another batch" in refusal()
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert "no dask scheduler answers" in refusal("--scheduler", address)
        assert "give one" in refusal("--scheduler", address, "--workers", 2)
    (out / "report.html").write_text("mine")
    assert "will not be overwritten" in refusal()
    assert (out / "report.html").read_text() == "mine"


def test_only_the_source_that_kills_workers_is_blamed(monkeypatch, tmp_path):
    def attempt(client, jobs):
        death = distributed.KilledWorker("begin", None, 3)
        return [(job, death if "huge" in jobs else tmp_path) for job in jobs]

    monkeypatch.setattr(cluster, "_attempt", attempt)
    found = dict(cluster.outcomes(None, ["huge", "modest"]))
    assert found["modest"] == tmp_path and isinstance(found["huge"], RigError)
