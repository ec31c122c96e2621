"""Take the manual's pictures again, by following its tutorials in a headless Chromium."""

import io
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from testkit.browser import Page, chromium
from tests.rig.console.browser import running

DOCS = Path(__file__).parents[1]


def save(png: bytes, name: str) -> None:
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.thumbnail((1200, 1200))
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(
        DOCS / "pictures" / name, optimize=True
    )


def experiment(page: Page, folder: Path) -> None:
    tutorial = (DOCS / "tutorials/simulated-experiment.md").read_text("utf-8")
    (folder / "first.toml").write_text(re.findall(r"```toml\n(.*?)```", tutorial, re.S)[0], "utf-8")
    (folder / "rig.toml").write_text("simulator.auto_arm = false", "utf-8")
    with running(folder, "run", "first.toml", "--rig", "rig.toml", "--speed", 5) as (process, url):
        page.open(url)
        page.await_text("#gate", "DISARMED")
        page.click("#arm")
        save(page.find("dialog[open]").screenshot_as_png, "arming.png")
        page.click("#proceed")
        for tenths in (3, 6, 8):  # in steps, since each wait has a time limit
            page.await_text("#phase", rf"stimulate [{tenths}-9]\d %")
        page.await_text("main", r"measured, [1-9]\d* trials")
        save(page.driver.get_screenshot_as_png(), "console.png")
        process.wait()
    page.open((folder / "out/report.html").as_uri())
    save(page.driver.get_screenshot_as_png(), "report.png")


def recording(page: Page, folder: Path) -> None:
    analyze = "-m rig analyze spikes.csv --stim stim.csv --layout layout.csv --out results"
    for arguments in ([DOCS.parent / "examples/make_recording.py"], analyze.split()):
        subprocess.run([sys.executable, *arguments], cwd=folder, check=True)
    page.open((folder / "results/report.html").as_uri())
    save(page.find("figure:has(a[href$='/maps.svg']) img").screenshot_as_png, "maps.png")


if __name__ == "__main__":
    with chromium() as browser, tempfile.TemporaryDirectory() as scratch:
        experiment(browser, Path(scratch))
        recording(browser, Path(scratch))
