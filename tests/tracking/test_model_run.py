"""The run of a fitted model."""

import mlflow
import pytest

from bciexp.datasets import get_dataset
from bciexp.paradigms import MotorImagery
from tests.support import SMALL, client, fit, spec


@pytest.mark.slow
def test_mlflow_shows_the_shape_of_the_input_and_leaves_its_check_to_the_model():
    model = fit(spec(), tracking=None)
    run = client().get_run(model.about["run_id"])
    assert len(run.outputs.model_outputs) == 1
    folder = client().download_artifacts(run.info.run_id, "model", ".")
    logged = mlflow.pyfunc.load_model(folder)
    dataset = get_dataset(**SMALL)
    X, _, _ = MotorImagery(band=None).get_data(dataset, 1)
    assert logged.metadata.signature.inputs.inputs[0].shape == (-1, *X.shape[1:])
    # The signature alone would refuse a mapping.
    assert logged.predict({"trials": X}).tolist() == model.predict(X).tolist()
