"""The pages in a real Chromium, on a phone and on a laptop."""

import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from tests.support import SMALL, require, run, spec, write
from tests.support.searches import subset, tune

LONG = "the_method_that_we_propose_in_this_paper_v"
# For each figure, the height in pixels at which its smallest text is shown.
SMALLEST_TEXTS = """() => [...document.images].map(image => {
    const svg = atob(image.src.split(",")[1]);
    const sizes = [...svg.matchAll(/font(?:-size)?:[^;"]*?([\\d.]+)px/g)].map(found => found[1]);
    return Math.min(...sizes) * image.width / svg.match(/viewBox="0 0 ([\\d.]+)/)[1];
})"""
DECIDING_COLUMNS = {
    "scores": "95% interval",
    "paired-comparisons": "finding",
    "controls": "above chance",
}


@pytest.mark.slow
def test_every_page_is_legible_and_the_report_opens_with_the_verdict_and_the_main_figure(cli):
    chromium = require("Chromium", shutil.which("chromium") or shutil.which("chromium-browser"))
    pipelines = {f"{LONG}1": "csp_lda", f"{LONG}2": "transfer_ts", "few": subset(max=5)}
    dataset = SMALL | {"sessions": 1, "n_channels": 22}
    experiment = spec(dataset=dataset, pipelines=pipelines, tuning={"trials": 3}, controls=True)
    results = run(experiment | {"reference": f"{LONG}2"}, out="run")
    tune(experiment, out="tune")
    assert cli("inspect", write(experiment), "--out", "look").returncode == 0
    assert all(end in results.figures["accuracy.svg"] for end in (b"_v1<", b"_v2<"))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        for width in (420, 1280):
            page = browser.new_page(viewport={"width": width, "height": 800})
            for file in ("look/inspect.html", "tune/report.html", "run/report.html"):
                page.goto(Path(file).resolve().as_uri())
                if file.startswith("run"):
                    check_the_first_screen(page)
                while (folded := page.locator("details:not([open]) > summary")).count():
                    folded.first.click()
                assert page.evaluate("document.documentElement.scrollWidth") == width, file
                assert (
                    9
                    <= min(page.evaluate(SMALLEST_TEXTS))
                    <= max(page.evaluate(SMALLEST_TEXTS))
                    < 16
                ), file
            for section, header in DECIDING_COLUMNS.items():
                box = page.locator(f"#{section} th", has_text=header).first.bounding_box()
                assert box["x"] + box["width"] <= width, section


def check_the_first_screen(page):
    figure = page.get_by_alt_text("Figure: accuracy").bounding_box()
    assert page.locator("#answer").bounding_box()["y"] < figure["y"] < 800 - figure["height"] / 2
    assert page.locator("details[open] > summary").all_inner_texts() == ["Scores"]
