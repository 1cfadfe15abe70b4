"""The run of a fitted model."""

import json
from pathlib import Path

import mlflow
import pytest

from bciexp import BciexpError
from bciexp.datasets import get_dataset
from bciexp.engine.scheduler import run_fit
from bciexp.findings import Finding
from bciexp.paradigms import MotorImagery
from tests.support import SMALL, client, fit, logged, spec


@pytest.mark.slow
def test_mlflow_shows_the_shape_of_the_input_and_leaves_its_check_to_the_model():
    model = fit(spec(), tracking=None)
    run = client().get_run(model.about["run_id"])
    assert len(run.outputs.model_outputs) == 1
    folder = client().download_artifacts(run.info.run_id, "model", ".")
    loaded = mlflow.pyfunc.load_model(folder)
    dataset = get_dataset(**SMALL)
    X, _, _ = MotorImagery(band=None).get_data(dataset, 1)
    assert loaded.metadata.signature.inputs.inputs[0].shape == (-1, *X.shape[1:])
    # The signature alone would refuse a mapping.
    assert loaded.predict({"trials": X}).tolist() == model.predict(X).tolist()


def test_a_model_whose_file_cannot_be_written_is_logged_and_its_notes_are_warnings(monkeypatch):
    def fit_while_the_user_takes_the_path(*arguments):
        Path("model").write_text("the user's")
        return run_fit(*arguments)

    monkeypatch.setattr("bciexp.experiment.fit.run_fit", fit_while_the_user_takes_the_path)
    remark = Finding("imbalance", "only a remark", "remark")
    monkeypatch.setattr("bciexp.experiment.plan.design_findings", lambda *_: [remark])
    with pytest.raises(BciexpError, match="would overwrite model"):
        fit(spec(), path="model", tracking=None)
    assert logged() == [("fit csp_lda", "FINISHED")] and Path("model").read_text() == "the user's"
    [about] = [json.loads(path.read_text()) for path in Path("mlruns").rglob("about.json")]
    assert remark.text in about["reading"] and remark.text not in about["notes"]
