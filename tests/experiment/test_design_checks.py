"""Where bciexp knows that a number would be wrong, it gives the right one or stops."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest
from sklearn.ensemble import RandomForestClassifier

from bciexp import BciexpError, tune_experiment
from bciexp.datasets import from_arrays, get_dataset
from bciexp.paradigms import MotorImagery
from tests.support import SMALL, Recordings, fit, noise_dataset, recording, run, spec
from tests.support.comparisons import in_full

SEARCH = {"svm": ["covariance", "csp", {"svm": {"C": {"search": "log", "low": 0.1, "high": 10}}}]}


@pytest.mark.parametrize(
    ("stored", "window"),
    [((0, 3), (0.5, 3)), ((-1, 4), (0.5, 4)), ((1, 5), (1, 5)), ((0, 0.8), (0, 0.8))],
)
def test_imagery_starts_after_the_response_to_the_cue(stored, window):
    X = np.random.default_rng(0).normal(0, 10, (4, 2, round(100 * (stored[1] - stored[0]))))
    dataset = from_arrays(X, list("abab"), sfreq=100, tmin=stored[0])
    assert MotorImagery().resolved(dataset).window == pytest.approx(window)
    assert MotorImagery(window=(0, 1)).resolved(dataset).window == (0, 1)


def test_a_search_maximises_the_metric_that_ranks():
    rare = {(s, 1, 1): recording(s, 40) for s in (1, 2, 3)}
    rare = {
        k: replace(r, labels=["a" if n % 3 else y for n, y in enumerate(r.labels)])
        for k, r in rare.items()
    }
    experiment = spec(dataset=Recordings(rare), pipelines=SEARCH, tuning={"trials": 2})
    for tuning, metric in [({}, "balanced_accuracy"), ({"objectives": "kappa"}, "kappa")]:
        resolved = run(experiment | {"tuning": {"trials": 2, **tuning}}).about["experiment"]
        assert [resolved["metric"]] == resolved["tuning"]["objectives"] == [metric]


@pytest.mark.usefixtures("without_figures")
@pytest.mark.parametrize("evaluation", ["loso", "within_subject", "chronological"])
def test_a_winner_is_not_scored_on_the_trials_that_chose_it(evaluation):
    dataset = SMALL | {"n_subjects": 4, "subjects": "1-2"}
    experiment = spec(
        dataset=dataset, pipelines=SEARCH, evaluation=evaluation, tuning={"trials": 2}
    )
    tune_experiment(experiment, out="tuned", jobs=1, tracking=False)
    for change in ("evaluation=within_subject", "evaluation=subsampling"):
        with pytest.raises(BciexpError, match=r"chosen on subjects 1-2.*the file with the search"):
            run("tuned/best.yaml", overrides=[change, "dataset.subjects=1-4"])
    assert not run("tuned/best.yaml", overrides=["dataset.subjects=3-4"]).notes
    assert fit("tuned/best.yaml", overrides=["dataset.subjects=1", "evaluation=within_subject"])
    if evaluation == "chronological":  # whose test trials the search never saw
        assert run("tuned/best.yaml").summary["accuracy"].notna().all()


def test_one_seed_of_a_random_pipeline_gets_no_p():
    forest = ["covariance", "csp", RandomForestClassifier(3)]
    pipelines = {"once": forest, "lda": "csp_lda", "thrice": {"steps": forest, "seeds": 3}}
    pairs = run(spec(dataset=noise_dataset(gain=1.1), pipelines=pipelines)).comparisons
    has_once = pairs[["first", "second"]].eq("once").any(axis=1)
    assert pairs.loc[has_once, ["p", "p_holm", "low", "high"]].isna().all(axis=None)
    [tested] = pairs[~has_once].itertuples()
    assert 0 < tested.p == tested.p_holm


@pytest.mark.parametrize("evaluation", ["loso", {"name": "subsampling", "repeats": 20}])
def test_perfect_folds_have_the_interval_of_their_trials(evaluation):
    results = run(spec(dataset=noise_dataset(gain=6), evaluation=evaluation))
    [row] = results.summary.itertuples()
    low = binomtest(60, 60).proportion_ci(method="wilson").low
    assert (row.accuracy, row.accuracy_low) == pytest.approx((1, low))
    assert f"95% interval {low:.1%} to 100.0%" in in_full(results)


@pytest.mark.usefixtures("without_figures")
@pytest.mark.parametrize("shuffled", [False, True])
def test_every_table_of_scores_says_whether_the_labels_are_shuffled(shuffled, tmp_path):
    pipelines = SEARCH | {"lda": "csp_lda"}
    changes = {"shuffle_labels": shuffled, "controls": ["run"], "tuning": {"trials": 2}}
    run(spec(pipelines=pipelines, **changes), out="out")
    tables = {path.stem: pd.read_csv(path) for path in (tmp_path / "out").glob("*.csv")}
    marked = {name for name, table in tables.items() if "shuffled" in table}
    assert marked >= {"scores", "summary", "predictions", "comparisons", "controls", "search"}
    assert all(tables[name]["shuffled"].eq(shuffled).all() for name in marked)


def test_a_dataset_may_not_train_on_the_people_of_the_one_that_is_tested():
    both = [SMALL | {"as": "first", "subjects": "1-2"}, SMALL | {"as": "second", "subjects": "2-3"}]
    with pytest.raises(BciexpError, match="second has subject 2 of first too"):
        run(spec(dataset=both, evaluation="cross_dataset"))
    copies = [{"name": get_dataset(**SMALL), "as": name} for name in ("first", "copy")]
    with pytest.raises(BciexpError, match="copy has subjects 1-3 of first too"):
        run(spec(dataset=copies, evaluation="cross_dataset"))
