"""The console's server beside a real daemon, met as a browser would meet it."""

import asyncio
import json
import re
import socket
from base64 import b64decode
from contextlib import asynccontextmanager
from pathlib import Path
from types import SimpleNamespace

import aiohttp
import numpy as np
import pytest

import rig.console
from rig import wire
from rig.console import Console, feed, panels
from rig.errors import RigError
from rig.store import SessionReader
from tests.rig.support import TRAIN, Bench, asking_for, daemon_on, eventually, served


@asynccontextmanager
async def console_on(folder, device=None):
    with served(device or Bench()) as (settings, address), Console(0) as console:
        experiment = asking_for(*[("a", TRAIN)] * 500)
        async with daemon_on(settings, address, experiment, folder / "out") as running:
            serving = asyncio.create_task(console.serve(running.daemon))
            base, secret = console.url.split("/#")
            async with aiohttp.ClientSession(base) as http:
                try:
                    yield SimpleNamespace(
                        daemon=running.daemon,
                        http=http,
                        base=base,
                        secret=secret,
                        serving=serving,
                        key={"Authorization": f"Bearer {secret}"},
                        watch=lambda: http.ws_connect("/feed", protocols=["fcf-rig", secret]),
                    )
                finally:
                    serving.cancel()
                    await asyncio.wait([serving])


class NoWorker:
    """Spares each test a process, which this protocol has no use for."""

    def __init__(self, *arguments, **options):
        pass

    async def call(self, function, *arguments):
        return None, 0.0

    def close(self):
        pass


@pytest.fixture(autouse=True)
def light_session(tmp_path, monkeypatch):
    monkeypatch.setattr("rig.daemon.session.Worker", NoWorker)
    monkeypatch.setenv("FCF_RIG_HOME", str(tmp_path / "home"))


async def update(browser, **picks):
    await browser.send_json(picks)
    return json.loads(await browser.receive_bytes(), object_hook=revive)


def revive(value):
    return np.frombuffer(b64decode(value["bytes"]), value["$array"]) if "$array" in value else value


def test_a_taken_port_is_refused_and_a_freed_one_is_not():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(RigError, match=f"{port}: the port is in use"):
            Console(port)
    with Console(port) as first:
        assert first.url.startswith(f"http://127.0.0.1:{port}/#")
    with Console(port) as second:
        assert second.url != first.url


def test_the_page_builds_no_markup_from_text_and_names_no_other_server():
    static = Path(rig.console.__file__).with_name("static")
    for path in [*static.rglob("*.js"), *static.glob("*.css"), static / "index.html"]:
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"innerHTML|outerHTML|insertAdjacentHTML|https?://", text), path
    assert {path.stem for path in static.glob("panels/*.js")} == set(panels.PANELS)


async def test_only_the_operators_own_page_is_served(tmp_path):
    async with console_on(tmp_path) as at:
        strangers = [
            {},
            {"Authorization": "Bearer wrong"},
            {"Authorization": "Bearer é"},
            at.key | {"Host": "elsewhere.example"},
            at.key | {"Origin": "http://elsewhere.example"},
            at.key | {"Origin": "http://127.0.0.1:1"},
            at.key | {"Origin": "null"},
        ]
        for headers in strangers:
            order = await at.http.post("/order", json={"action": "arm"}, headers=headers)
            reads = [await at.http.get(path, headers=headers) for path in ("/rig", "/plan")]
            assert {reply.status for reply in [order, *reads]} == {403}, headers
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await at.http.ws_connect("/feed", protocols=["fcf-rig"], headers=headers)
        assert not at.daemon.status()["armed"]
        assert (await at.http.get("/", headers={"Host": "elsewhere.example"})).status == 403

        page = await at.http.get("/")
        assert at.secret not in await page.text()
        assert "default-src 'none'" in page.headers["Content-Security-Policy"]
        assert "unsafe" not in page.headers["Content-Security-Policy"]
        own = at.key | {"Origin": at.base}
        await eventually(lambda: not at.daemon.status()["hazard"])
        assert (await at.http.post("/order", json={"action": "arm"}, headers=own)).status == 204
        assert at.daemon.status()["armed"]


async def test_a_bad_order_gets_its_reason_and_the_session_goes_on(tmp_path):
    async with console_on(tmp_path) as at:
        for body in [b"", b"\xff", b"[]", b'{"action": "fire"}', b'{"action": "bar", "site": 1}']:
            assert (await at.http.post("/order", data=body, headers=at.key)).status == 400
        assert (await at.http.post("/order", data=b" " * 5000, headers=at.key)).status == 413
        reply = await at.http.post("/order", json={"action": "bar", "site": "z"}, headers=at.key)
        assert (reply.status, await reply.text()) == (409, "the stimulator has no site 'z'")
        assert "no site 'z'" in at.daemon.journal.recent[-1].text
        for ask in ["nonsense", '{"channel": 4}', '{"site": -1}']:
            async with at.watch() as browser:
                await browser.send_str(ask)
                assert (await browser.receive()).type != aiohttp.WSMsgType.BINARY
        assert at.daemon.ending is None


@pytest.mark.parametrize("as_counts", [False, True])
async def test_the_raster_holds_the_spikes_and_gaps_that_were_stored(tmp_path, as_counts):
    def tamper(frame):
        start, stop = frame.start_tick, frame.stop_tick
        if start // 50 % 4 == 0:
            return [wire.Gap(start_tick=start, stop_tick=stop, reason="blanked")]
        counts = (
            np.tile([0, 2, 0, 0], (stop - start, 1)) * (np.arange(start, stop) % 9 == 0)[:, None]
        )
        return [wire.CountFrame.of(start, stop, counts) if as_counts else frame]

    device = Bench()
    device.tamper = tamper
    async with console_on(tmp_path, device) as at, at.watch() as browser:
        updates = [await update(browser) for _ in range(8)]
    sent = [
        blocks for each in updates if (blocks := each["panels"].get("raster", {}).get("blocks"))
    ]
    zero = at.daemon.header.device.now_tick
    spikes, observed_s = [], 0.0
    for blocks in sent:
        starts = np.repeat(np.round(blocks["edges_s"][:-1] * 1000), blocks["events"]) + zero
        counts = blocks.get("counts", np.ones(len(starts)))
        spikes += zip(starts + blocks["offsets"], blocks["channel_index"], counts, strict=True)
        observed_s += np.diff(blocks["edges_s"]) @ blocks["observed"]
    start_s, stop_s = sent[0]["edges_s"][0], sent[-1]["edges_s"][-1]
    with SessionReader(tmp_path / "out") as session:
        stored = session.spikes([(round(start_s * 1000) + zero, round(stop_s * 1000) + zero)])
    assert len(spikes) > 5
    assert sorted(spikes) == sorted(
        zip(stored.ticks, stored.channel_index, stored.count, strict=True)
    )
    assert observed_s == pytest.approx(stored.observed_s)
    assert observed_s < stop_s - start_s
    assert "maps" in updates[0]["panels"] and "maps" not in updates[-1]["panels"]  # only changes


async def test_a_stuck_browser_is_dropped_and_leaves_nothing_on_the_frames_path(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(feed, "_PATIENCE_S", 0.5)
    async with console_on(tmp_path) as at:
        listeners = at.daemon.stream.listeners
        unwatched = list(listeners)
        async with at.watch() as stuck:
            await update(stuck)
            assert len(listeners) == len(unwatched) + 1
            await eventually(lambda: listeners == unwatched, timeout_s=10)
        assert at.daemon.ending is None


async def test_one_browser_too_many_is_told_why_and_can_still_stop(tmp_path, monkeypatch):
    monkeypatch.setattr("rig.console.server.MAX_BROWSERS", 1)
    async with console_on(tmp_path) as at, at.watch() as first:
        await update(first)
        reply = await at.http.get("/rig", headers=at.key)
        assert reply.status == 503 and "close one" in await reply.text()
        await at.http.post("/order", json={"action": "stop"}, headers=at.key)
        assert at.daemon.ending.reason == "stopped by the console"


async def test_a_failing_panel_is_hidden_and_logged_once(tmp_path, monkeypatch):
    monkeypatch.setitem(panels.PANELS, "array", lambda scene: 1 / 0)
    async with console_on(tmp_path) as at, at.watch() as browser:
        assert (await update(browser))["panels"]["array"] is None
        assert (await update(browser))["status"]["ending"] is None
        assert sum("array panel failed" in each.text for each in at.daemon.journal.recent) == 1


async def test_the_ending_is_sent_without_being_asked_for(tmp_path):
    async with console_on(tmp_path) as at, at.watch() as browser:
        await update(browser)
        at.daemon.operate("stop")
        at.serving.cancel()
        assert json.loads(await browser.receive_bytes())["status"]["ending"]["status"] == "stopped"
