"""An experiment that lasts long enough to be interrupted, and what it leaves behind."""

from pathlib import Path

from mlflow import MlflowClient

from tests.support import SMALL, spec
from tests.support.searches import subset

LONG = spec(
    name="long",
    dataset=SMALL | {"subjects": "1-2"},
    evaluation={"name": "subsampling", "repeats": 12},
    pipelines={"csp_lda": None, "tuned": subset()},
    tuning={"trials": 6},
)


def entries():
    return {path: path.stat().st_ino for path in Path("cache").rglob("*.np[yz]")}


def all_runs(uri=None):
    client = MlflowClient(uri or f"sqlite:///{Path.cwd()}/mlruns/mlflow.db")
    runs = client.search_runs([e.experiment_id for e in client.search_experiments()])
    return sorted((own.info.run_name, own.info.status) for own in runs)
