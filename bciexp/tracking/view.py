"""The view of an experiment that `bciexp ui` opens. MLflow's own hides every metric."""

import json

_NAME = "bciexp"
_METRICS = ("accuracy", "roc_auc", "kappa", "selection_score", "n_channels", "fit_s", "latency_s")
_PARAMS = ("evaluation", "band", "steps")
_ABOUT = (
    "Pipelines have held-out scores, and `report.html` among their artifacts. "
    "Trials have selection scores."
)


def experiment_tags() -> dict[str, str]:
    columns = [f"metrics.`{name}`" for name in _METRICS] + [f"params.`{name}`" for name in _PARAMS]
    # Sorting by a metric would flatten studies, and rank their trials among held-out scores.
    state = {"selectedColumns": columns}
    view = {"name": "Scores", "createdAt": 0, "state": json.dumps(state)}
    return {
        "mlflow.note.content": _ABOUT,
        "mlflow.experimentKind": "custom_model_development",
        f"mlflow.sharedViewState.{_NAME}": json.dumps(view),
    }


def runs_page(base: str, experiment_id: str) -> str:
    query = f"workflowType=machine_learning&viewStateShareKey={_NAME}"
    return f"{base}/#/experiments/{experiment_id}/runs?{query}"
