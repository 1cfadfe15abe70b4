"""Packed predictions on their way to MLflow and back."""

from pathlib import Path

import pandas as pd
import pytest

from bciexp.tracking.spool import waiting_spools
from bciexp.tracking.store import Store
from tests.support import client, run
from tests.support.finished import report_of
from tests.support.packing import EXPERIMENTS, packing

pytestmark = pytest.mark.usefixtures("without_figures")


def logged_predictions(folder):
    """Each run's status and any predictions.csv, by the run's name."""
    mlflow, found = client(folder), {}
    for own in mlflow.search_runs([mlflow.get_experiment_by_name("experiment").experiment_id]):
        file = Path(folder, "artifacts", own.info.run_id, "artifacts", "predictions.csv")
        found[own.info.run_name] = own.info.status, file.read_text() if file.exists() else None
    return found


def run_without_writer(experiment, tracking):
    """Its runs are left in the outbox."""

    def refuse(tracking):
        raise OSError(12, "Cannot allocate memory")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bciexp.tracking.tracker.take_process", refuse)
        assert not run(experiment, tracking=tracking).run_ids


@pytest.mark.parametrize("name", EXPERIMENTS)
@pytest.mark.slow
def test_runs_and_their_report_are_the_same_when_packed(cli, name):
    run(EXPERIMENTS[name], tracking="whole")
    assert cli("report", "experiment", "--tracking", "whole", "--out", "first").returncode == 0
    with packing():
        assert report_of(run(EXPERIMENTS[name], tracking="packed")).predictions.is_packed
        ended = cli("report", "experiment", "--tracking", "packed", "--out", "second")
    assert ended.returncode == 0 and not waiting_spools(Store.at("packed").outbox)
    expected = logged_predictions("whole")
    kinds = {(status, text is None) for status, text in expected.values()}
    assert kinds == {("FINISHED", False), ("FAILED", True)}
    assert logged_predictions("packed") == expected
    for file in ("predictions.csv", "comparisons.csv"):
        assert Path("second", file).read_text() == Path("first", file).read_text()
    tables = [pd.read_parquet(f"{folder}/predictions.parquet") for folder in ("first", "second")]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.mark.slow
def test_they_arrive_by_sync_and_without_an_outbox(cli):
    experiment = EXPERIMENTS["datasets"]
    run(experiment, tracking="whole")
    with packing():
        run_without_writer(experiment, "synced")
        assert "Uploaded 6 runs" in cli("sync", "--tracking", "synced").stdout
        Store.at("direct").outbox.write_text("a file is in the way")
        assert len(run(experiment, tracking="direct").run_ids) == 6
    expected = logged_predictions("whole")
    assert logged_predictions("synced") == logged_predictions("direct") == expected


def test_damage_in_a_large_file_is_blamed_on_the_outbox(cli):
    with packing():
        run_without_writer(None, "mlruns")
        [path] = waiting_spools(Store.at("mlruns").outbox)
        path.write_bytes(path.read_bytes().replace(b"label,predicted", b"label,PREDICTED"))
        ended = cli("sync")
    assert ended.returncode == 1 and "cannot upload" in ended.stderr and "Remove it" in ended.stderr
