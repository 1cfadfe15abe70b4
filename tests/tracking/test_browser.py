"""The MLflow UI and the reports, in a real Chromium."""

import json
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import requests
from playwright.sync_api import expect, sync_playwright

from tests.support import BCIEXP, SMALL, free_port, logged, require, run, spec, started, wait_for
from tests.support.estimators import Indices
from tests.support.searches import FILTERS, SVM, searching, subset, tune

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
# The chart is a canvas, so its lines are read from the React component that draws them.
DRAWN_RUNS = """chart => {
  let fiber = chart[Object.keys(chart).find(key => key.startsWith("__reactFiber"))];
  while (!fiber.memoizedProps?.data) fiber = fiber.return;
  return fiber.memoizedProps.data;
}"""


@contextmanager
def ui_page(width):
    """Give a page of Chromium, and the address of `bciexp ui`."""
    chromium = require("Chromium", shutil.which("chromium") or shutil.which("chromium-browser"))
    with (
        sync_playwright() as playwright,
        started(*BCIEXP, "ui", "--port", str(free_port()), stdout=subprocess.PIPE) as ui,
    ):
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": width, "height": 900})
        page.route(re.compile(r"^https?://(?!127\.0\.0\.1:)"), lambda route: route.abort())
        page.set_default_timeout(60_000)
        expect.set_options(timeout=60_000)
        yield page, next(line for line in ui.stdout if "http://" in line).strip()


@pytest.mark.slow
def test_a_user_watches_a_study_and_finds_scores_settings_and_reports():
    pipelines = {AWKWARD: "csp_lda", "ts_lr": None, "few": subset(max=4)}
    results = run(spec(pipelines=pipelines, tuning={"trials": 3}), tracking=None)
    steps = [*subset(max=5, encoding="ranked")[:2], FILTERS, SVM]
    tuning = {"trials": 12, "objectives": ["kappa", "n_channels"]}
    experiment = spec(name="study", pipelines={"mine": steps}, tuning=tuning)
    Path("allow.2").touch()
    with started(sys.executable, "-c", STUDY.format(experiment)) as study:
        wait_for(lambda: ("trial 1", "FINISHED") in logged(), study)
        with ui_page(width=2000) as (page, base):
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
    page.keyboard.press("Shift")  # the page no longer follows the launch by reloading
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
        ["axis.channels.size", "axis.csp.n_filters", "axis.svm.C", "selection_score"]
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
    expect(report.locator("#answer")).to_contain_text(results.verdict.splitlines()[0])
    expect(report.get_by_role("cell", name=AWKWARD).first).to_be_visible()
    expect(report.locator("img").first).not_to_have_js_property("naturalWidth", 0)
    methods = report.get_by_text("simulated trials of")
    expect(methods).to_be_hidden()
    report.get_by_role("heading", name="Methods").click()
    expect(methods).to_be_visible()
    page.get_by_text("channels.svg").click()
    expect(page.locator('img[src^="blob:"]').last).not_to_have_js_property("naturalWidth", 0)


@pytest.mark.slow
def test_a_user_tells_launches_apart_and_compares_by_the_experiments_metric(without_figures):
    earlier = spec(dataset=SMALL | {"subjects": "1-2"}, paradigm={"window": [0.5, 2]})
    best = run(earlier | {"metric": "balanced_accuracy"}, tracking=None).summary
    pipelines = {"csp_lda": None, "ts_lr": None}
    weak = spec(dataset=SMALL | {"effect": 0.2}, pipelines=pipelines, metric="balanced_accuracy")
    results = run(weak | {"pipelines": pipelines | {"broken": Indices()}}, tracking=None)
    assert best["balanced_accuracy"][0] > results.summary["balanced_accuracy"].max()
    with ui_page(width=1280) as (page, base):
        page.goto(base)
        read_the_first_screen(page, results.summary.dropna(subset="accuracy"))
        assert compared_metric(page, pipelines) == "balanced_accuracy"
        page.goto(f"{base}#/experiments/1/runs/{results.run_ids['broken']}")
        expect(page.get_by_text("Failed: ValueError: Indices must predict")).to_be_in_viewport()

        # The runs are reused, so their first metric in the store stays the earlier one.
        again = run(weak | {"metric": "roc_auc"}, tracking=None)
        assert again.run_ids.items() < results.run_ids.items()
        page.goto(base)
        assert compared_metric(page, pipelines) == "roc_auc"

        page.goto(base)
        expect(column(page, "metrics.`roc_auc`").first).to_be_visible()
        see_every_search_trial(page)


def texts_of(page, name):
    """Return a column from top to bottom, all of which must be on the screen and not cut short."""
    cells = sorted(column(page, name).all(), key=lambda cell: cell.bounding_box()["y"])
    expect(cells[0]).to_be_in_viewport(ratio=0.99)
    assert all(cell.evaluate("cell => cell.scrollWidth <= cell.clientWidth") for cell in cells)
    return [cell.inner_text() for cell in cells]


def read_the_first_screen(page, summary):
    expect(column(page, "tags.`launch`")).to_have_count(4)
    assert texts_of(page, "tags.`subjects`") == ["1-3", "1-3", "1-3", "1-2"]
    assert texts_of(page, "params.`window`") == ["[0.5, 3.5]"] * 3 + ["[0.5, 2.0]"]
    assert texts_of(page, "params.`band`") == ["[8.0, 32.0]"] * 4
    *latest, earlier = texts_of(page, "tags.`launch`")
    assert len(set(latest)) == 1 and earlier not in latest
    ranked = summary.sort_values("balanced_accuracy", ascending=False)
    for metric in ("balanced_accuracy", "fit_s"):
        shown = texts_of(page, f"metrics.`{metric}`")
        assert shown[:3] == [*(f"{value:.4g}" for value in ranked[metric]), "-"]


def compared_metric(page, pipelines):
    for name in pipelines:
        link = page.get_by_role("link", name=name, exact=True)
        rows = page.get_by_role("row").filter(has=link)
        rows.first.wait_for()
        top_row = min(rows.all(), key=lambda row: int(row.get_attribute("row-index")))
        top_row.get_by_role("checkbox").first.check()
    page.get_by_role("button", name="Compare").click()
    axes = page.locator("text.axis-title")
    expect(axes.first).to_have_text("axis.pipeline")
    return axes.last.text_content()


def see_every_search_trial(page):
    """Start two searches after the page has opened, with a setting that only some trials have."""
    steps = ["covariance", FILTERS, {"search": "choice", "of": ["lda", SVM]}]
    experiment = searching(steps, 6, name="study")
    tune(experiment | {"dataset": SMALL | {"subjects": "1-2"}}, tracking=None)
    search = tune(experiment, tracking=None).search
    assert 0 < search["param_svm.C"].isna().sum() < 6
    expect(column(page, "tags.`subjects`")).to_have_count(14)  # without a touch of the page
    expect(page).to_have_url(re.compile("experiments/2/"))
    assert texts_of(page, "tags.`subjects`") == ["1-3"] * 7 + ["1-2"] * 7

    page.keyboard.press("Shift")
    page.goto(f"{page.url}&compareRunsMode=CHART")
    drawn = page.locator(".parcoords").first.evaluate(DRAWN_RUNS)
    latest = [line for line in drawn if line["study"].endswith(" 1-3")]
    scores = {line["trial"]: line["selection_score"] for line in latest}
    assert scores == pytest.approx(search["selection_score"].to_dict(), abs=1e-4)
    assert len(drawn) == 12
    expect(page.get_by_text("svm.C vs. selection_score")).to_be_attached()
