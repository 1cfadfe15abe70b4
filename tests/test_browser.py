"""The MLflow UI and the report, in a real Chromium."""

import re
import shutil
import subprocess

from playwright.sync_api import expect, sync_playwright

from tests.support import BCIEXP, free_port, require, run, spec, started
from tests.test_tuning import subset, tune

AWKWARD = "CSP+LDA <b>"


def test_a_user_finds_scores_trials_figures_and_the_report():
    chromium = require("Chromium", shutil.which("chromium") or shutil.which("chromium-browser"))
    experiment = spec(
        pipelines={AWKWARD: "csp_lda", "ts_lr": None, "few": subset(max=4)}, tuning={"trials": 3}
    )
    results = run(experiment, tracking=None)
    tune(experiment, tracking=None)
    with (
        started(*BCIEXP, "ui", "--port", str(free_port()), stdout=subprocess.PIPE) as ui,
        sync_playwright() as playwright,
    ):
        address = next(line for line in ui.stdout if "http://" in line).strip()
        page = playwright.chromium.launch(executable_path=chromium).new_page(
            viewport={"width": 2400, "height": 1000}
        )
        page.route(re.compile(r"^https?://(?!127\.0\.0\.1:)"), lambda route: route.abort())
        page.set_default_timeout(60_000)
        expect.set_options(timeout=60_000)
        page.goto(address)
        for row in results.summary.itertuples():
            link = page.get_by_role("link", name=row.pipeline, exact=True)
            index = page.get_by_role("row").filter(has=link).get_attribute("row-index")
            cell = page.locator(f'[row-index="{index}"] [col-id="metrics.`accuracy`"]')
            assert abs(float(cell.inner_text()) - row.accuracy) < 1e-3

        study = page.get_by_role("row").filter(has=page.get_by_role("link", name="tune few"))
        study.locator('[col-id*="Name"]').get_by_role("button").click()
        page.get_by_role("link", name="trial 2", exact=True).click()
        expect(page.get_by_text("channels.size").first).to_be_visible()

        artifacts = f"{address.partition('?')[0]}/{results.run_ids['few']}/artifacts"
        page.goto(f"{artifacts}/report.html")
        report = page.frame_locator("iframe")
        expect(report.locator("#answer")).to_contain_text("of the test trials right")
        expect(report.get_by_role("cell", name=AWKWARD).first).to_be_visible()
        expect(report.locator("img").first).not_to_have_js_property("naturalWidth", 0)
        page.get_by_text("channels.svg").click()
        expect(page.locator('img[src^="blob:"]').last).not_to_have_js_property("naturalWidth", 0)
