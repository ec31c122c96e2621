"""The page in Chromium, served by the command line as a user would run it."""

import json
import os
import signal

import numpy as np
import pytest
from selenium.webdriver import ActionChains

from rig.store import SessionReader
from tests.rig.console.browser import running

MARKUP = "<img src=x onerror=alert(1)>"
PROTOCOL = f"""
protocol = "predict-and-test"
note = "{MARKUP}"
rest = {{ duration_s = 30, refresh_s = 30 }}
estimator = {{ name = "correlation", surrogates = 0, compare = ["distance"] }}
effects = {{ swaps = 19 }}
stimulus = {{ kind = "biphasic", amplitude_ua = 15 }}
trials = {{ top_sites = 2, control_sites = 1, per_site = 100, shams = 0 }}
"""
RUN = "run", "protocol.toml", "--rig", "rig.toml", "--speed", 15


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "protocol.toml").write_text(PROTOCOL, encoding="utf-8")
    rig = '[simulator]\nauto_arm = false\nlog = "pulses.jsonl"'
    (tmp_path / "rig.toml").write_text(rig, encoding="utf-8")
    return tmp_path


def pulses(folder):
    log = folder / "pulses.jsonl"
    lines = log.read_text(encoding="utf-8").splitlines() if log.exists() else []
    return [json.loads(line) for line in lines]


def test_arm_a_trial_and_stop(page, folder):
    with running(folder, *RUN) as (process, url):
        page.open(url)
        page.await_text("#notice", "waiting for you to arm")
        assert MARKUP in page.text("#source")
        barred, best = (page.text(f"#panel-ranking tr:nth-child({row}) td") for row in (3, 2))
        page.find("#electrode").send_keys(barred)
        page.click("#bar")
        page.click("#proceed")
        page.await_text("#panel-array h2", f"{barred} is barred")

        ActionChains(page.driver).double_click(page.find("#arm")).perform()
        page.await_text("#confirm", rf"(?s)15 µA.*Sites: {best}, \w+\.")
        ActionChains(page.driver).send_keys("\n").perform()  # the focus is on Cancel
        assert (page.text("#confirm"), page.text("#gate"), pulses(folder)) == ("", "DISARMED", [])

        page.click("#arm")
        page.await_text("#confirm", "Arm and allow")
        page.click("#proceed")
        page.await_text("#gate", "^ARMED")
        page.await_text("#panel-log", f"refused at site {barred}: site {barred} is barred")
        page.await_text("#panel-maps", rf"(?s)Site {best}.*measured, [1-9]")
        page.await_text("#panel-predictors", "distance")
        page.await_text("#panel-scatter", r"r = −?\d")
        page.find("#panel-array canvas").click()
        clicked = page.find("#electrode").get_property("value")
        page.await_text("#panel-histogram", rf"Channel {clicked} around site {best}\s*\d+ trial")

        page.click("#pause")
        page.await_text("#gate", "PAUSED")
        page.click("#pause")
        page.await_text("#confirm", "Resume and allow")
        page.click("#stop")  # with the question still open
        page.await_text("#notice", "has ended: stopped by the console.*not live")
        assert process.wait(120) == 0
    assert page.text("#gate") == "ENDED"  # and not "lost", now that the server has gone
    assert page.text("#panel-maps") and not page.find("#stop").is_enabled()
    assert page.errors() == []
    assert pulses(folder) and barred not in {pulse["site"] for pulse in pulses(folder)}
    with SessionReader(folder / "out") as session:
        assert not [entry.text for entry in session.log() if "failed" in entry.text]


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_a_silent_or_dropped_connection_is_never_shown_as_live(page, folder):
    with running(folder, *RUN) as (process, url):
        page.open(url[:-1])
        page.await_text("#notice", "NOT LIVE.*secret is missing or wrong")
        assert page.text("#panel-array") == ""
        page.open(url)
        page.await_text("#gate", "DISARMED")

        process.send_signal(signal.SIGSTOP)
        page.await_text("#notice", "NOT LIVE. Connection lost")
        assert page.text("#gate") == "UNKNOWN" and not page.find("#arm").is_enabled()
        process.send_signal(signal.SIGCONT)
        page.await_text("#gate", "DISARMED")

        process.kill()
        page.await_text("#notice", "NOT LIVE.*may still be armed")
        assert (
            page.script("return getComputedStyle(document.querySelector('main')).opacity") == "0.4"
        )
        page.click("#stop")
        page.await_text("#notice", "STOP was not confirmed")
    assert page.errors() == []


def test_a_replay_shows_the_scores_of_its_summary(page, tmp_path):
    rng, names = np.random.default_rng(0), [MARKUP, "$array", "c", "d", "e", "f"]
    onsets = np.arange(32, 50, 2)
    spikes = [(time, names[index % 6]) for index, time in enumerate(rng.uniform(0, 2000, 60_000))]
    spikes += [(onset + rng.uniform(0.1, 0.3), "d") for onset in onsets for _ in range(30)]
    tables = {
        "spikes.csv": ["time_s,channel", *(f"{time:.5f},{name}" for time, name in sorted(spikes))],
        "stim.csv": ["onset_s,site,duration_s", *(f"{onset},{MARKUP},0.1" for onset in onsets)],
    }
    for name, lines in tables.items():
        (tmp_path / name).write_text("\n".join(lines), encoding="utf-8")
    changes = ['estimator.name="correlation"', "estimator.compare=[]", "estimator.surrogates=0"]
    options = [part for change in changes for part in ("--set", change)]
    replay = "replay", "spikes.csv", "--stim", "stim.csv", "--speed", 15, *options
    with running(tmp_path, *replay) as (process, url):
        page.open(url)
        page.await_text("#gate", "WATCHING")
        assert not page.find("#arm").is_enabled() and page.text("#bar") == ""
        page.await_text("#panel-maps", "measured, 9 trials")
        page.click("#stop")
        assert process.wait(120) == 0
    (site,) = json.loads((tmp_path / "out" / "summary.json").read_text(encoding="utf-8"))["sites"]
    shown = page.text("#panel-sites tr:nth-child(2)").split("\t")
    assert shown[:4] == [MARKUP, "recorded", "9", f"{site['mean_ks']:.3f}"]
    assert page.script("return document.images.length") == 0
    assert page.errors() == []
