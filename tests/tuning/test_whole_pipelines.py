"""`best_of`, and blends of search trials."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from bciexp import BciexpError, load_model
from bciexp.datasets.simulated.sources import CAPS
from bciexp.steps import Ridge
from bciexp.tuning.study import Study
from tests.support import (
    SMALL,
    assert_same_predictions,
    client,
    fit,
    model_scores,
    noise_dataset,
    run,
    scores_of,
    spec,
    write,
)
from tests.support.models import raw_trials
from tests.support.searches import FILTERS, SVM, searching, subset, trials_of, tune

WEAK = SMALL | {"effect": 0.25, "n_subjects": 4, "sessions": 1}
THREE = ["csp_lda", "mdm", "transfer_ts"]
SEARCHED = ["covariance", FILTERS, "lda"]


def test_a_blend_is_the_softmax_of_weighted_decision_values_also_in_a_model():
    blend = {"ensemble": ["csp_lda", "csp_svm"], "by": "blend", "weights": [0.3, 2]}
    dataset = noise_dataset(gain=1.1)
    experiment = spec(dataset=dataset, pipelines={"csp_lda": None, "csp_svm": None, "both": blend})
    results = run(experiment)
    values = 0.3 * np.log(scores_of(results, "csp_lda")) + 2 * scores_of(results, "csp_svm")
    np.testing.assert_allclose(scores_of(results, "both"), softmax(values, axis=1), atol=1e-9)
    assert_same_predictions(results, run(experiment, plain=True), 1e-8)
    fit(experiment | {"dataset": noise_dataset(2, gain=1.1)}, "both", path="both.model")
    saved = model_scores(load_model("both.model"), dataset, 3)
    np.testing.assert_allclose(saved, scores_of(results, "both", 3), atol=1e-8)


def test_best_of_predicts_as_the_candidate_that_each_fold_chose():
    pipelines = {"pick": {"best_of": [*THREE, "mine"], "keep": 1}, "mine": SEARCHED}
    results = run(spec(dataset=WEAK, pipelines=dict.fromkeys(THREE) | pipelines), out="out")
    table = pd.read_csv("out/candidates.csv").query("pipeline == 'pick' and member.isna()")
    assert table.groupby("fold")["candidate"].agg(list).tolist() == [[*THREE, "mine"]] * 4
    winners = table[table["weight"] > 0]
    assert winners["weight"].tolist() == [1] * 4
    for row in winners.itertuples():
        expected = scores_of(results, row.candidate, row.subject)
        np.testing.assert_allclose(scores_of(results, "pick", row.subject), expected)
    # A candidate's selection score is what it gets under LOSO on the training subjects.
    alone = run(spec(dataset=WEAK | {"subjects": "2-4"}, pipelines=THREE)).summary["accuracy"]
    assert table["selection_score"][:3].tolist() == pytest.approx(alone.tolist())
    assert "What won" in Path("out/report.html").read_text()


def test_a_searched_candidate_competes_with_predictions_that_it_did_not_choose_by():
    neighbours = {"knn": {"n_neighbors": {"search": "int", "low": 1, "high": 15}}}
    pipelines = {"pick": {"best_of": {"a": "csp_lda", "b": ["covariance", FILTERS, neighbours]}}}
    experiment = spec(dataset=noise_dataset(5, gain=1), pipelines=pipelines, tuning={"trials": 20})
    results = run(experiment)
    its_own = results.search.query("member == 'pick.b'")["winner_score"].mean()
    assert results.candidates.query("candidate == 'b'")["selection_score"].mean() < its_own - 0.01


@pytest.mark.usefixtures("untimed")
def test_work_is_shared_with_the_same_pipelines_elsewhere(monkeypatch):
    fits, studies = [], []
    fit_ridge, score = Ridge.fit, Study._score
    monkeypatch.setattr(
        Ridge,
        "fit",
        lambda self, X, y, groups=None: fits.append(1) or fit_ridge(self, X, y, groups),
    )
    monkeypatch.setattr(
        Study, "_score", lambda self, *a: studies.append(self.pipeline.name) or score(self, *a)
    )
    pipelines = {
        "one": {"best_of": ["transfer_ts", "mine"], "keep": 1},
        "two": {"best_of": ["transfer_ts", "mdm"]},
        "transfer_ts": None,
        "mine": SEARCHED,
    }
    results = run(spec(dataset=WEAK, pipelines=pipelines, tuning={"trials": 3}))
    assert len(fits) == 4 * (1 + 3), "in each fold once, and once for each inner fold"
    assert studies.count("mine") == 4 * 3
    assert (results.scores.query("pipeline == 'two'")["tune_s"] > 0).all()


@pytest.mark.slow
def test_the_engine_the_plain_path_and_the_record_give_the_same_blends():
    pipelines = {
        "pick": {"best_of": {"a": "csp_lda", "b": SEARCHED, "c": {"ensemble": ["mdm", "ts_lr"]}}},
        "wide": {"steps": ["covariance", FILTERS, SVM], "keep": 3, "trials": 6},
    }
    experiment = spec(dataset=WEAK, pipelines=pipelines, tuning={"trials": 3})
    fast = run(experiment)
    members = fast.candidates.query("pipeline == 'wide' and weight > 0").groupby("fold").size()
    assert 1 < members.max() <= 3
    for other in (run(experiment, plain=True), run(fast.about["experiment"], cache=False, jobs=2)):
        assert_same_predictions(fast, other, 1e-3)
        assert trials_of(fast).equals(trials_of(other))


def test_test_labels_change_no_choice():
    dataset = noise_dataset(4, gain=1.1)
    experiment = spec(dataset=dataset, pipelines={"pick": {"best_of": THREE}})
    before = run(experiment)
    tested = dataset.recordings[4, 1, 1]
    dataset.recordings[4, 1, 1] = replace(tested, labels=tested.labels[::-1])
    after = run(experiment)
    columns, own = ["candidate", "smooth_score", "weight"], before.candidates["subject"] == "4"
    assert before.candidates[own][columns].equals(after.candidates[own][columns])
    assert not before.candidates[~own][columns].equals(after.candidates[~own][columns])
    np.testing.assert_array_equal(scores_of(before, "pick", 4), scores_of(after, "pick", 4))


def test_a_hopeless_candidate_is_dropped_once_enough_subjects_show_it():
    deaf = [{"channels": {"keep": ["Pz", "Oz"]}}, "covariance", "mdm"]
    pipelines = {"pick": {"best_of": {"mdm": None, "deaf": deaf}}}
    for n_subjects, state in ((6, "complete"), (20, "pruned")):
        found = tune(spec(dataset=noise_dataset(n_subjects), pipelines=pipelines)).candidates
        assert found["state"].tolist() == ["complete", state] and found["weight"][0] == 1
        assert found["smooth_score"][1] < 0.6 < found["smooth_score"][0]


def test_tune_writes_a_blend_that_fit_takes_and_that_is_the_model_of_the_search():
    dataset = WEAK | {"subjects": "1-3"}
    experiment = searching({"steps": ["covariance", FILTERS, SVM], "keep": 4}, 8, dataset=dataset)
    found = tune(experiment, out="tuned")
    text, [best] = Path("tuned/best.yaml").read_text(), found.best.to_dict("records")
    assert "by: blend" in text and f"corrected for selection {best['corrected_score']:.3f}" in text
    assert "A blend of" in Path("tuned/report.html").read_text()
    X, *_ = raw_trials(WEAK, subject=4)
    np.testing.assert_allclose(
        fit("tuned/best.yaml").predict_scores(X), fit(experiment).predict_scores(X)
    )
    again = run("tuned/best.yaml", overrides=["chosen_on=[]"])
    assert again.summary["accuracy"][0] == pytest.approx(best["selection_score"])


@pytest.mark.slow
@pytest.mark.parametrize("entry", [subset(), "auto"], ids=["ranked channels", "auto"])
def test_on_noise_the_corrected_score_is_at_chance_where_the_selection_score_is_not(entry):
    dataset = noise_dataset(16, n_trials=40, gain=1, channels=CAPS[8].split())
    experiment = searching(entry, 8, dataset=dataset, evaluation="within_subject")
    best = tune(experiment, overrides=["tuning.per_subject=true"]).best
    assert best["selection_score"].mean() > 0.55 and 0.4 < best["corrected_score"].mean() < 0.53


@pytest.mark.slow
def test_mlflow_shows_what_won_and_the_report_is_made_again_from_it(cli):
    pipelines = {"mine": SEARCHED, "pick": {"best_of": ["transfer_ts", "mine"]}}
    experiment = spec(dataset=WEAK, pipelines=pipelines, tuning={"trials": 2})
    for launch, name in ((tune, "tune pick"), (run, "pick")):
        found = launch(experiment, tracking=None)
        logged = client().get_run(found.run_ids[name])
        assert "%" in logged.data.tags["won.model"] and logged.info.status == "FINISHED"
    assert cli("report", "experiment", "--out", "again").returncode == 0
    again = pd.read_csv("again/candidates.csv")
    assert again["weight"].tolist() == found.candidates["weight"].tolist()
    assert Path("again/figures/pick.won.svg").exists()


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"best_of": []}, r"pick.best_of: needs 1 pipeline or more, such as \[csp_lda"),
        ({"best_of": None}, "needs 1 pipeline or more"),
        ({"best_of": ["cca", "fbcca"]}, r"best_of\[0\].*Use the paradigm ssvep"),
        ({"best_of": ["csp_lad"]}, "Did you mean 'csp_lda'"),
        ({"best_of": ["pick"]}, "a member of itself"),
        ({"best_of": THREE, "keep": 0}, "keep: must be"),
        ({"best_of": THREE, "trials": 2}, "other than best_of"),
        ({"preset": "csp_lda", "keep": 2}, "has a search of its own"),
        ({"preset": "csp_lda", "networks": True}, "is for the preset auto"),
        ({"ensemble": THREE, "weights": [1, 2, 3]}, "with `by: blend`"),
        ({"ensemble": THREE, "by": "blend", "weights": [1]}, "has 1 for 3 members"),
        ([{"best_of": THREE}], "a whole pipeline, not a step"),
    ],
)
def test_a_bad_entry_is_refused_before_any_work(entry, cause):
    with pytest.raises(BciexpError, match=cause):
        run(write(spec(pipelines={"pick": entry})))
    assert not list(Path().glob("cache/*/*"))
