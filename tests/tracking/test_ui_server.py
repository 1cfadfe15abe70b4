"""MLflow's UI as `bciexp ui` serves it. test_browser.py looks at its pages."""

import subprocess

import pytest
import requests

from bciexp.tracking.run_record import RunRecord, View
from bciexp.tracking.store import Store
from bciexp.tracking.tracker import Tracker
from bciexp.tracking.views import SCORES
from tests.support import BCIEXP, free_port, started


def test_ui_without_a_store_says_so(cli):
    ended = cli("ui")
    assert ended.returncode == 2 and "no MLflow store at mlruns/mlflow.db" in ended.stderr


@pytest.mark.slow
def test_the_server_reads_the_given_store_and_its_first_page_sets_the_views():
    with Tracker(Store.at("elsewhere"), "mine") as tracker:
        tracker.show(View(SCORES, "kappa"))
        run = RunRecord(name="a", key="a", status="FINISHED", files={"verdict.txt": "A leads."})
        run_id = tracker.finish([run])["a"]
    arguments = "ui", "--tracking", "elsewhere", "--port", str(free_port())
    with started(*BCIEXP, *arguments, stdout=subprocess.PIPE) as ui:
        address = next(line for line in ui.stdout if "http://" in line).strip()
        base = address.partition("#")[0]
        page = requests.get(base).text
        assert "localStorage" in page and "metrics.`kappa`" in page and 'id="root"' in page
        artifact = {"run_id": run_id, "path": "verdict.txt"}
        assert requests.get(f"{base}get-artifact", params=artifact).text == "A leads."
        assert requests.get(base, headers={"Host": "example.org"}).status_code == 403
