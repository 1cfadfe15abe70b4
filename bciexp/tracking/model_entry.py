"""A run's model as an entry of MLflow's Models tab."""

import tempfile
from pathlib import Path
from typing import Any

from bciexp.atomic import replace_file
from bciexp.tracking.contents import params_of
from bciexp.tracking.record import Record

NAME = "model"
"""Its folder among the run's artifacts too, so that ``runs:/ID/model`` means either."""
_SHOWN_TAGS = ("pipeline", "dataset", "simulated", "target_use")


def enter_model(client: Any, run: Any, record: Record) -> None:
    """If the record has a model. After a break, it goes on with the same entry."""
    if f"{NAME}/MLmodel" not in record.files:
        return
    from mlflow.entities import LoggedModelOutput
    from mlflow.models import Model

    run_id, experiment_id = run.info.run_id, run.info.experiment_id
    found = client.search_logged_models([experiment_id], f"source_run_id = '{run_id}'")
    tags = {name: record.tags[name] for name in _SHOWN_TAGS if name in record.tags}
    if found:
        model_id = found[0].model_id
    else:
        made = client.create_logged_model(experiment_id, NAME, run_id, tags, params_of(record))
        model_id = made.model_id
    with tempfile.TemporaryDirectory() as folder:
        for name, content in record.files.items():
            if name.startswith(f"{NAME}/"):
                replace_file(Path(folder, name), content)
        described = Model.load(Path(folder, NAME))
        described.run_id, described.model_id = run_id, model_id
        described.save(Path(folder, NAME, "MLmodel"))
        client.log_model_artifacts(model_id, str(Path(folder, NAME)))
    if not (run.outputs and run.outputs.model_outputs):
        client.log_outputs(run_id, [LoggedModelOutput(model_id, 0)])
    client.finalize_logged_model(model_id, "READY")
