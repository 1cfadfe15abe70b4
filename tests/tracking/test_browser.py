"""The MLflow UI and the reports, in a real Chromium."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import requests
from playwright.sync_api import expect, sync_playwright

from tests.support import BCIEXP, free_port, logged, require, run, spec, started, wait_for
from tests.support.searches import FILTERS, SVM, subset

AWKWARD = "CSP+LDA <b>"
# Each search trial waits until the test allows it.
STUDY = """
import pathlib, time, bciexp
from bciexp.tuning.study import Study

tried = Study._score
def when_allowed(self, trial, settings, number):
    while not any(int(file.suffix[1:]) > number for file in pathlib.Path().glob("allow.*")):
        time.sleep(0.05)
    return tried(self, trial, settings, number)
Study._score = when_allowed
bciexp.tune_experiment({!r}, jobs=2)
"""


@pytest.mark.slow
def test_a_user_watches_a_study_and_finds_scores_settings_and_reports():
    chromium = require("Chromium", shutil.which("chromium") or shutil.which("chromium-browser"))
    pipelines = {AWKWARD: "csp_lda", "ts_lr": None, "few": subset(max=4)}
    results = run(spec(pipelines=pipelines, tuning={"trials": 3}), tracking=None)
    steps = [*subset(max=5, encoding="ranked")[:2], FILTERS, SVM]
    tuning = {"trials": 12, "objectives": ["kappa", "n_channels"]}
    experiment = spec(name="study", pipelines={"mine": steps}, tuning=tuning)
    Path("allow.2").touch()
    with (
        started(sys.executable, "-c", STUDY.format(experiment)) as study,
        sync_playwright() as playwright,
    ):
        browser = playwright.chromium.launch(executable_path=chromium)
        wait_for(lambda: ("trial 1", "FINISHED") in logged(), study)
        with started(*BCIEXP, "ui", "--port", str(free_port()), stdout=subprocess.PIPE) as ui:
            address = next(line for line in ui.stdout if "http://" in line).strip()
            assert re.match(r"http://127\.0\.0\.1:\d+/#/experiments/2/runs", address)
            base = address.partition("#")[0]
            page = browser.new_page(viewport={"width": 2000, "height": 900})
            page.route(re.compile(r"^https?://(?!127\.0\.0\.1:)"), lambda route: route.abort())
            page.set_default_timeout(60_000)
            expect.set_options(timeout=60_000)
            watch_the_study(page, base, study)
            find_the_scores(page, base, results)
            assert requests.get(base, headers={"Host": "example.org"}).status_code == 403
    with pytest.raises(requests.ConnectionError):
        requests.get(base)


def column(page, name):
    return page.locator(f'[role="gridcell"][col-id="{name}"]')


def watch_the_study(page, base, study):
    page.clock.install()
    page.goto(base)
    trials = page.get_by_role("link", name=re.compile(r"^trial \d+$"))
    expect(trials).to_have_count(2)
    expect(page.get_by_text("2 of 12 trials")).to_be_visible()
    Path("allow.11").touch()
    wait_for(lambda: ("trial 10", "FINISHED") in logged(), study)
    page.clock.fast_forward(31_000)  # MLflow's table renews itself every 30 s
    expect(trials).to_have_count(11)
    assert ("tune mine", "RUNNING") in logged()
    for setting in ("csp.n_filters", "svm.C", "channels.size"):
        expect(
            column(page, f"params.`{setting}`").filter(has_text=re.compile(r"^[\d.]+$"))
        ).to_have_count(11)
    cells = column(page, "metrics.`selection_score`").all()
    cells.sort(key=lambda cell: cell.bounding_box()["y"])
    scores = [float(cell.inner_text()) for cell in cells]
    assert scores == sorted(scores, reverse=True) and len(set(scores)) > 1

    Path("allow.12").touch()
    ids = [link.get_attribute("href").rpartition("/")[2] for link in trials.all()]
    page.goto(f'{base}#/compare-runs?runs={json.dumps(ids)}&experiments=["2"]')
    axes = page.locator("text.axis-title")
    expect(axes).to_have_text(
        ["axis.channels.size", "axis.csp.n_filters", "axis.svm.C", "criterion"]
    )
    assert study.wait() == 0


def find_the_scores(page, base, results):
    page.goto(runs := f"{base}#/experiments/1/runs")
    for row in results.summary.itertuples():
        link = page.get_by_role("link", name=row.pipeline, exact=True)
        index = page.get_by_role("row").filter(has=link).get_attribute("row-index")
        cell = page.locator(f'[row-index="{index}"] [col-id="metrics.`accuracy`"]')
        assert abs(float(cell.inner_text()) - row.accuracy) < 1e-3
        assert int(index) <= (results.summary["accuracy"] >= row.accuracy).sum() - 1

    page.goto(f"{runs}/{results.run_ids['few']}")
    expect(page.locator("strong", has_text=results.verdict.splitlines()[0])).to_be_visible()
    page.goto(f"{runs}/{results.run_ids['few']}/artifacts/report.html")
    report = page.frame_locator("iframe")
    expect(report.locator("#answer")).to_contain_text("of the test trials right")
    expect(report.get_by_role("cell", name=AWKWARD).first).to_be_visible()
    expect(report.locator("img").first).not_to_have_js_property("naturalWidth", 0)
    page.get_by_text("channels.svg").click()
    expect(page.locator('img[src^="blob:"]').last).not_to_have_js_property("naturalWidth", 0)
