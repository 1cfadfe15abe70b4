"""Remake the pictures in docs/images. It needs Chromium, and the checkout's `dev` install.

python docs/pictures.py                  # follows the tutorial, and takes its screenshots
python docs/pictures.py --report DIR     # report.png, from the --out folder of
                                         # experiments/classical_vs_neural.yaml
"""

import argparse
import io
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

from PIL import Image
from playwright.sync_api import Page, sync_playwright

from tests.manual import Command, Save, tutorial
from tests.support import BCIEXP, free_port, started

IMAGES = Path(__file__).resolve().parent / "images"
WIDTH = 1100
MARGIN = 12


@contextmanager
def browser_page() -> Iterator[Page]:
    """A page that can reach only files and this machine."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium") or shutil.which("chromium-browser"),
            args=["--disable-background-networking"],
        )
        page = browser.new_page(color_scheme="light")
        page.route(re.compile(r"^https?://(?!127\.0\.0\.1:)"), lambda route: route.abort())
        page.set_default_timeout(120_000)
        yield page


def save(screenshot: bytes, name: str) -> None:
    """Save it with a palette, which takes under half the space."""
    image = Image.open(io.BytesIO(screenshot)).convert("RGB")
    path = IMAGES / name
    # The quicker methods merge pale shades with the white of the page.
    palette = image.quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=1)
    palette.save(path, optimize=True)
    print(f"{name}: {path.stat().st_size // 1000} kB")


def photograph(page: Page, file: Path, first: str, last: str, name: str) -> None:
    """The part of an HTML file from one element to another, each given by a CSS selector."""
    page.set_viewport_size({"width": WIDTH, "height": 800})
    page.goto(file.resolve().as_uri())
    start, end = (page.locator(selector).first.bounding_box() for selector in (first, last))
    top = max(start["y"] - MARGIN, 0)
    clip = {"x": 0, "y": top, "width": WIDTH, "height": end["y"] + end["height"] + MARGIN - top}
    save(page.screenshot(clip=clip, full_page=True), name)


def photograph_figure(page: Page, file: Path, figure: str, name: str) -> None:
    page.set_viewport_size({"width": WIDTH, "height": 800})
    page.goto(file.resolve().as_uri())
    page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
    save(page.locator(f"img[alt$={figure}]").first.screenshot(), name)


def photograph_report(page: Page, folder: Path, name: str) -> None:
    photograph(page, folder / "report.html", "h1", "img", name)


def photograph_mlflow(page: Page, name: str) -> None:
    with started(*BCIEXP, "ui", "--port", str(free_port()), stdout=subprocess.PIPE) as ui:
        page.set_viewport_size({"width": 1400, "height": 480})
        page.goto(next(line for line in ui.stdout if "http://" in line).strip())
        page.locator('[role="gridcell"][col-id="metrics.`accuracy`"]').first.wait_for()
        page.wait_for_timeout(2000)  # for the columns to settle
        save(page.screenshot(), name)


def photograph_tutorial(page: Page) -> None:
    """Follow the tutorial in the working directory."""
    for action in tutorial():
        match action:
            case Save(name, text):
                Path(name).write_text(text, encoding="utf-8")
            case Command(["bciexp", "ui"]):
                photograph_mlflow(page, "tutorial-mlflow.png")
            case Command(["bciexp", *arguments]):
                print("$ bciexp", *arguments, flush=True)
                subprocess.run([*BCIEXP, *arguments], check=True)
    photograph_report(page, Path("results"), "tutorial-report.png")
    inspection = Path("look/inspect.html")
    photograph(page, inspection, "img[alt$=erd]", "img[alt$=power]", "tutorial-inspect.png")
    photograph_figure(page, Path("tuned/report.html"), "channels", "tutorial-study.png")
    photograph_figure(page, Path("replayed/replay.html"), "timeline", "tutorial-replay.png")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--report", type=Path, metavar="DIR", help="remake only report.png")
    report = parser.parse_args().report
    if report and not (report / "report.html").exists():
        parser.error(f"{report} has no report.html")
    with browser_page() as page:
        if report:
            photograph_report(page, report, "report.png")
            return
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            os.environ["BCIEXP_CACHE"] = str(Path(folder, "cache"))
            os.environ.pop("MLFLOW_TRACKING_URI", None)
            photograph_tutorial(page)


if __name__ == "__main__":
    main()
