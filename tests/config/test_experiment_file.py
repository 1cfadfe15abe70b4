import codecs
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bciexp import BciexpError
from tests.support import ROOT, assert_same_predictions, run, spec, write
from tests.support.experiments import resolved

CLEAN = """\
name: étude
dataset: {name: simulated_mi, subjects: 1-2}
pipelines:
  mine:
    steps: [covariance, csp, {svm: {C: 0.001}}]
"""


def test_all_faults_are_reported_at_once_with_lines_and_cures(cli):
    text = """\
name: x
dataset: {name: physionet, subjects: [1, 200]}
paradigm:
  classes: [left_hand, rigth_hand]
evaluation: {name: within_subject, fold: 3}
sede: 1
pipelines:
  first: csp_ldaa
  mine:
    steps:
      - covariance
      - cps
      - svm: {C: -1, kernel: lineer}
"""
    ended = cli("run", write(text), "--offline")
    assert ended.returncode == 2 and not Path("mlruns").exists()
    assert [line.removeprefix("error: study.yaml, ") for line in ended.stderr.splitlines()] == [
        "line 2: dataset.subjects: physionet has no subject '200'. Its subjects are 1-109",
        "line 4: paradigm.classes[1]: physionet has no class named 'rigth_hand'. "
        "Did you mean 'right_hand'?",
        "line 5: evaluation.fold: no setting named 'fold'. Did you mean 'folds'?",
        "line 6: sede: no section named 'sede'. Did you mean 'seed'?",
        "line 8: pipelines.first: no preset named 'csp_ldaa'. Did you mean 'csp_lda'?",
        "line 12: pipelines.mine.steps[1]: no step named 'cps'. Did you mean 'csp'?",
        "line 13: pipelines.mine.steps[2].svm.C: must be a number > 0, not -1",
        "line 13: pipelines.mine.steps[2].svm.kernel: must be 'rbf' or 'linear' or 'poly' or "
        "'sigmoid', not 'lineer'",
    ]


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("0.001", "1e-3").encode(),
        CLEAN.replace("csp", "CSP").replace("C:", "c:").replace("dataset", "Dataset").encode(),
        CLEAN.replace("{C: 0.001}", "{<<: {C: 5}, C: 0.001}").encode(),
    ],
    ids=range(8),
)
def test_files_as_people_save_them(content):
    Path("saved é.yaml").write_bytes(content)
    assert resolved("saved é.yaml") == resolved(write(CLEAN))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        (CLEAN + "name: again\n", "line 6: name is given twice, first on line 1"),
        (CLEAN + "seed: [1\n", "line 7: not YAML"),
        (CLEAN + "seed: true\n", "line 6: seed: must be a whole number"),
        (CLEAN + "format: 3\n", "needs an upgrade"),
        (CLEAN + "paradigm: {band: [32, 8]}\n", r"low < high\) or null, not \[32, 8\]"),
        (CLEAN + "paradigm: {window: [0, .inf]}\n", "paradigm.window: must be"),
        (CLEAN + "paradigm: {classes: [feet]}\n", "2 classes or more"),
        (CLEAN + "seed: !!python/object/apply:os.getpid []\n", "seed: must be"),
        ("a: &a [*a]\n", "levels"),
        ("[" * 5000, "levels"),
        (CLEAN.replace(", {svm: {C: 0.001}}", ""), "last step must be a classifier"),
        (CLEAN.replace("csp,", "lda, csp,"), "lda transforms nothing"),
        (CLEAN.replace("csp,", "{resample: {to: 64}}, csp,"), "must come before covariance"),
        (CLEAN.replace("csp,", "{csp: 4},"), "as in {n_filters: 4}"),
        (CLEAN.replace("csp,", "{csp: {as_array: [1]}},"), "no setting named 'as_array'"),
        (CLEAN + "tuning: {objectives: [n_channels, accuracy]}\n", "must start with one of"),
    ],
    ids=range(17),
)
def test_faults_in_the_file(text, cause):
    with pytest.raises(BciexpError, match=cause):
        resolved(write(text))


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        (["csp", "lda"], "csp takes covariances, but gets signals. Put 'covariance' before it"),
        ([{"channels": {"keep": ["C33"]}}, "covariance", "csp", "lda"], "Did you mean 'C3'"),
        ([{"notch": {"frequencies": 100}}, "covariance", "csp", "lda"], "below 64 Hz"),
        ([{"crop": {"window": [0, 1]}}, "covariance", "csp", "lda"], "span \\[0.5, 3.5\\]"),
    ],
)
def test_settings_that_do_not_suit_the_data(steps, cause):
    with pytest.raises(BciexpError, match=cause):
        run(spec(pipelines={"mine": steps}))


def test_overrides():
    changes = ["evaluation=within_subject", "evaluation.folds=3", "dataset.subjects=[4]"]
    found = resolved(write(CLEAN), *changes, "pipelines.mine.steps[1].csp.n_filters=2")
    assert found["evaluation"]["folds"] == 3 and found["dataset"]["subjects"] == [4]
    assert found["pipelines"]["mine"]["steps"][1]["csp"]["n_filters"] == 2
    with pytest.raises(BciexpError, match=r"^--set seed=x: seed: must be"):
        resolved(write(CLEAN), "seed=x")


def test_the_resolved_experiment_runs_again():
    first = run(spec(evaluation="subsampling", seed=3, pipelines=["aligned_csp_lda"]))
    assert_same_predictions(first, run(write(first.about["experiment"]), cache=False))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=300)
@given(st.data())
@pytest.mark.slow
def test_an_altered_file_never_gives_a_traceback(data):
    text = (ROOT / "bciexp/draft/starter.yaml").read_text()
    text = "\n".join(line.partition("#")[0].rstrip() for line in text.splitlines())
    start, length = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 12))
    inserted = data.draw(st.text("[]{}:,-&*!|>'\"\n\t 0.ex~", max_size=3))
    try:
        assert resolved(write(text[:start] + inserted + text[start + length :]))["pipelines"]
    except BciexpError as error:
        assert "study.yaml" in str(error)
