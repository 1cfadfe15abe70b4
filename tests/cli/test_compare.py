"""`bciexp compare`: two launches on their common splits, and what differs between them."""

import re
from pathlib import Path

import pytest
from scipy import stats

from bciexp.report.result_folder import read_scores
from bciexp.results.two_launches import changes, paired_scores
from tests.support import SMALL, noise_dataset, run, spec
from tests.support.estimators import Indices

pytestmark = pytest.mark.usefixtures("without_figures")
BLIND = [{"channels": {"keep": ["Pz", "Oz"]}}, "covariance", "csp", "lda"]


def launch(out, n_subjects=5, **changes):
    usual = {"dataset": noise_dataset(n_subjects, n_trials=40, gain=1.3)}
    return run(spec(evaluation="within_subject", **usual | changes), out=out)


def test_it_pairs_the_subjects_that_both_have_and_says_what_differs(cli):
    old = launch("old", pipelines={"mine": BLIND, "mdm": None, "gone": "csp_lda"})
    new = launch("new", 6, pipelines={"mine": BLIND[1:], "mdm": None})
    a, b = (
        each.scores.query("pipeline == 'mine'").groupby("subject")["accuracy"].mean()
        for each in (old, new)
    )
    b = b[a.index]
    mine, mdm = paired_scores(read_scores(Path("old")), read_scores(Path("new"))).to_dict("records")
    test = stats.ttest_rel(b, a)
    assert (mine["a"], mine["b"], mine["p_holm"]) == pytest.approx(
        (a.mean(), b.mean(), test.pvalue)
    )
    assert (mine["low"], mine["high"]) == pytest.approx(test.confidence_interval())
    assert mdm["difference"] == 0 and mine["n"] == 5
    ended = cli("compare", "old", "new")
    text = " ".join(ended.stdout.split())
    assert ended.returncode == 0 and text.startswith("A: old (SIMULATED DATA) B: new")
    for words in (
        "settings pipelines.mine.steps channels, covariance, csp, lda covariance, csp, lda",
        "settings pipelines.gone present absent",
        "data n_subjects 5 6",
        "The same in both: code.",
        f"B is clearly better in mine (+{100 * mine['difference']:.1f} points).",
    ):
        assert words in text
    assert re.search(r"in common: \d+ splits of B's \d+", text)
    assert "clearly worse in mine" in cli("compare", "new", "old").stdout


def test_a_setting_is_named_as_set_takes_it_and_a_change_of_the_paradigm_once():
    launch("old", 2, paradigm={"band": [8, 30]})
    changed = {"csp_lda": {"preset": "csp_lda", "set": {"csp.n_filters": 2}}}
    launch("new", 2, paradigm={"band": [8, 13]}, pipelines=changed)
    found = changes(read_scores(Path("old")), read_scores(Path("new")))
    assert [tuple(change) for change in found] == [
        ("settings", "paradigm.band", "[8.0, 30.0]", "[8.0, 13.0]"),
        ("settings", "pipelines.csp_lda.csp.n_filters", "6", "2"),
    ]


def test_renamed_pipelines_seeds_conditions_and_several_datasets_are_paired():
    datasets = [SMALL | {"as": name, "seed": n, "sessions": 1} for n, name in enumerate("xy")]
    forest = ["covariance", "csp", {"sklearn.ensemble.RandomForestClassifier": {"n_estimators": 3}}]
    evaluation = {"name": "calibration", "trials": [0, 8]}
    old = run(spec(dataset=datasets[1], evaluation=evaluation, pipelines=["mdm"]), out="old")
    pipelines = {"once": forest, "twice": {"steps": forest, "seeds": 2}}
    new = run(spec(dataset=datasets, evaluation=evaluation, pipelines=pipelines), out="new")
    pairs = paired_scores(read_scores(Path("old")), read_scores(Path("new")))
    assert pairs["pipeline"].tolist() == ["mdm to once", "mdm to twice"] * 2
    assert pairs["one_seed"].tolist() == [True, False] * 2 and set(pairs["dataset"]) == {"y"}
    assert pairs["a"].tolist() == pytest.approx(old.summary["accuracy"].repeat(2).tolist())
    expected = new.datasets["y"].summary.sort_values("calibration_trials", kind="stable")
    assert pairs["b"].tolist() == pytest.approx(expected["accuracy"].tolist())


def test_what_cannot_be_paired_is_refused_with_the_cause(cli):
    run(spec(dataset=noise_dataset(3)), out="three")
    run(spec(dataset=noise_dataset(4)), out="four")
    ended = cli("compare", "three", "four")
    assert ended.returncode == 2 and "no scores can be paired" in ended.stderr
    assert "n_subjects" in ended.stdout
    file = Path("four/scores.csv")
    file.write_text(file.read_text().replace(",", ";"))
    assert (
        "scores.csv is missing, or was saved by another" in cli("compare", "three", "four").stderr
    )
    Path("empty").mkdir()
    assert "empty has no unedited about.json" in cli("compare", "empty", "three").stderr


@pytest.mark.slow
def test_launches_in_the_store_compare_as_their_folders_do(cli):
    for out, steps in (("old", BLIND), ("new", BLIND[1:])):
        experiment = spec(dataset=noise_dataset(4), pipelines={"mine": steps, "mdm": None})
        run(experiment, out=out, tracking=None)
    expected = cli("compare", "old", "new").stdout.splitlines()[2:]
    assert "B is clearly better in mine" in expected[-1]
    for names in (("experiment@-1", "experiment"), ("old", "experiment@0")):
        _, title, *lines = cli("compare", *names).stdout.splitlines()
        assert lines == expected and title.startswith("B: experiment@")
    ended = cli("compare", "experiment@-2", "new")
    assert (
        ended.returncode == 2 and "is no folder, and" in ended.stderr and "(or @-1)" in ended.stderr
    )


def test_a_pipeline_that_failed_is_named(cli):
    launch("old", 2, pipelines={"mine": "csp_lda", "mdm": None})
    launch("new", 2, pipelines={"mine": Indices(), "mdm": None})
    assert cli("compare", "old", "new").stdout.splitlines()[-1].startswith("mine failed in B")
