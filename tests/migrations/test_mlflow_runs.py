"""The tags of MLflow runs that an earlier release logged."""

import json

from bciexp.migrations.mlflow_runs import current_run_tags


def test_a_run_of_the_first_release_gets_its_condition_from_its_params():
    tags = current_run_tags({"bciexp.design": "d"}, {"train_size": "20", "dataset": "muse"})
    assert json.loads(tags["bciexp.condition"]) == {"train_size": 20}
    assert tags["bciexp.designs"] == "d" and tags["dataset"] == "muse"


def test_a_run_with_a_condition_keeps_it_whatever_its_params():
    tags = {"bciexp.design": "d", "bciexp.designs": "d e", "bciexp.condition": "{}"}
    tags["dataset"] = "alias"
    assert current_run_tags(tags, {"train_size": "0.5", "dataset": "muse"}) == tags
