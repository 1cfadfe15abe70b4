"""Ablations: a `preset` that names a pipeline of the file, and `without`."""

import pytest

from bciexp import BciexpError
from bciexp.config.experiment import parse
from tests.support import run, spec

CHOICE = {"search": "choice", "of": ["car", None]}
MINE = ["car", "covariance", "align", {"csp": {"n_filters": 4}}, "lda"]
BARE = ["covariance", {"csp": {"n_filters": 4}}, "lda"]
POWER, CSP = ["welch"], ["covariance", "csp"]


def built(**pipelines):
    [experiment] = parse(spec(pipelines=pipelines), "x", None)
    return {each.name: each.spec.to_json() for each in experiment.pipelines}


@pytest.mark.parametrize(
    ("base", "variant", "typed_out"),
    [
        (MINE, {"without": ["car", "ALIGN"]}, BARE),
        (MINE, {}, MINE),
        (
            {"steps": MINE, "band": [8, 13], "seeds": 2, "set": {"steps[3].csp.n_filters": 2}},
            {"without": "car", "window": [1, 2]},
            {"steps": ["covariance", "align", {"csp": {"n_filters": 2}}, "lda"], "seeds": 2}
            | {"band": [8, 13], "window": [1, 2]},
        ),
        (
            {"preset": "aligned_csp_lda", "set": {"csp.n_filters": 2}, "without": ["align"]},
            {"set": {"csp.n_filters": 4}},
            {"preset": "csp_lda", "set": {"csp.n_filters": 4}},
        ),
        ([{"union": [POWER, CSP]}, "lda"], {"without": ["welch"]}, [{"union": [CSP]}, "lda"]),
        (
            {"ensemble": ["mdm", "csp_lda", "ts_lr"]},
            {"without": "csp_lda"},
            {"ensemble": ["mdm", "ts_lr"]},
        ),
        ([CHOICE, *BARE], {"without": ["car"]}, BARE),
        (
            ["covariance", "csp", "sklearn.preprocessing.Normalizer", "lda"],
            {"without": ["Normalizer"]},
            ["covariance", "csp", "lda"],
        ),
        (
            {"ensemble": {"a": MINE, "b": ["covariance", "align", "mdm"]}},
            {"without": ["align", "car"]},
            {"ensemble": {"a": BARE, "b": ["covariance", "mdm"]}},
        ),
    ],
)
def test_a_variant_is_the_pipeline_that_one_would_type_out(base, variant, typed_out):
    pipelines = built(variant={"preset": "Mine", **variant}, mine=base)
    assert pipelines["variant"] == built(variant=typed_out)["variant"]
    assert pipelines["mine"] == built(mine=base)["mine"]


def test_variants_have_variants_and_are_members():
    pipelines = built(
        mine={"steps": MINE, "seeds": 2},
        one={"preset": "mine", "without": ["car"]},
        two={"preset": "one", "without": ["align"], "lengths": [1, 2]},
        team={"ensemble": {"a": {"preset": "one", "without": ["align"]}, "b": "mdm"}},
    )
    steps = built(bare=BARE)["bare"]["steps"]
    assert pipelines["two_1s"]["steps"] == pipelines["team"]["ensemble"]["a"]["steps"] == steps


def test_a_built_in_preset_keeps_its_meaning_beside_a_pipeline_of_its_name():
    pipelines = built(csp_lda=MINE, plain={"preset": "csp_lda"})
    assert pipelines["plain"] == built(plain="csp_lda")["plain"]
    [note] = run(spec(pipelines={"csp_lda": MINE, "plain": {"preset": "csp_lda"}})).notes
    assert note.startswith("plain starts from the built-in csp_lda")


def test_an_ablation_scores_as_the_pipeline_without_the_step():
    pipelines = {"mine": MINE, "ablated": {"preset": "mine", "without": ["car", "align"]}}
    scores = run(spec(pipelines=pipelines | {"bare": BARE})).predictions.groupby("pipeline")
    mine, ablated, bare = (
        scores.get_group(name).filter(like="score_").to_numpy() for name in (*pipelines, "bare")
    )
    assert (ablated == bare).all() and (ablated != mine).any()


@pytest.mark.parametrize(
    ("pipelines", "message"),
    [
        (
            {"a": {"preset": "mine", "without": ["algin"]}},
            "a.without.*no step named 'algin'.*align",
        ),
        ({"a": {"preset": "mien"}}, "a.preset.*'mien'.*mine"),
        ({"a": {"preset": "mine", "without": ["lda"]}}, "a.*classifier"),
        ({"a": {"steps": ["lda"], "without": ["lda"]}}, "a.without.*leaves no step"),
        ({"a": {"preset": "auto", "without": ["csp"]}}, "a.without.*no step"),
        ({"a": {"preset": "mine", "steps": BARE}}, "takes its steps from mine"),
        ({"a": {"preset": "b"}, "b": {"preset": "a"}}, "would be made from itself"),
        ({"a": {"ensemble": [{"preset": "b"}, "mdm"]}, "b": "a"}, "would be made from itself"),
        ({"mdm": MINE, "a": {"preset": "mdm", "without": ["car"]}}, "Rename yours"),
    ],
)
def test_a_fault_names_its_place(pipelines, message):
    with pytest.raises(BciexpError, match=message):
        built(mine=MINE, **pipelines)
