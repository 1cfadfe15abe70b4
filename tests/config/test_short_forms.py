"""The ways to write a pipeline, and the messages for entries that fit none of them."""

import pytest

from bciexp import BciexpError
from tests.support import spec
from tests.support.experiments import resolved

STEPS = ["covariance", "csp", "lda"]


def pipelines_of(section):
    return resolved(spec(pipelines=section))["pipelines"]


@pytest.mark.parametrize(
    "section",
    [
        ["csp_lda"],
        {"csp_lda": None},
        [{"csp_lda": STEPS}],
        {"csp_lda": "CSP_LDA"},
        {"csp_lda": {"Preset": "csp_lda", "steps": None}},
        {"csp_lda": {"steps": [{"covariance": None}, {"CSP": {}}, "lda"]}},
    ],
)
def test_every_short_form_gives_the_same_pipeline(section):
    assert pipelines_of(section) == pipelines_of("csp_lda")


def test_members_are_named_by_their_keys_or_their_numbers():
    members = ["mdm", {"low": "csp_lda"}, STEPS, {"preset": "ts_lr"}, {"grid": "csp_svm"}]
    ensemble = pipelines_of({"a": {"ensemble": members}})["a"]["ensemble"]
    assert list(ensemble) == ["mdm", "low", "3", "4", "grid"]


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        (5, "pipelines: must be a list of presets"),
        ([STEPS], r"pipelines\[0\]: must be a preset, or `name: pipeline`"),
        (["mdm", "mdm"], r"pipelines\[1\]: two pipelines are named 'mdm'"),
        ({" ": STEPS}, "a name needs 1 to 200 characters"),
        ({"a": {"band": [8, 13]}}, "needs either 'steps' or 'preset'"),
        ({"a": {"steps": []}}, r"a\.steps: must be a list such as"),
        ({"a": {"steps": STEPS, "by": "vote"}}, r"a\.by: is for an ensemble"),
        ({"a": {"ensemble": None}}, r"a\.ensemble: needs 2 pipelines or more"),
        ({"a": {"ensemble": ["mdm", None]}}, r"ensemble\[1\]: must be a pipeline"),
        ({"a": {"ensemble": ["mdm", "ts_lr"], "grid": True}}, "Give it to the members"),
        ({"a": {"ensemble": ["mdm", "ts_lr"], "folds": 3}}, "with `by: stack`"),
        ({"a": {"ensemble": ["mdm", {"steps": STEPS, "seeds": 2}]}}, "its ensemble's seeds"),
        ({"a": ["covariance", "ensemble"]}, "an ensemble is a whole pipeline, not a step"),
        ({"a": ["union", "lda"]}, r"steps\[0\]\.union: needs a list of branches"),
        ({"a": [{"csp": ({"search": "int"},)}]}, "a search stands for one setting"),
    ],
)
def test_an_entry_of_no_known_form_is_refused(section, cause):
    with pytest.raises(BciexpError, match=cause):
        pipelines_of(section)


def test_lengths_are_checked_also_where_two_names_differ_only_in_case():
    entry = {"steps": STEPS, "lengths": [1]}
    with pytest.raises(BciexpError, match=r"A_1s would read 0\.5 to 3 s"):
        pipelines_of({"A": entry | {"set": {"window[1]": 3}}, "a": entry})
