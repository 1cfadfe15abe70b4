"""The names of a pipeline's searches, and the pipelines at the points of its space."""

import gc
import weakref

import pytest

from bciexp import BciexpError
from bciexp.config.experiment import parse
from tests.support import spec
from tests.support.searches import FILTERS, SVM


def choice(*options):
    return {"search": "choice", "of": list(options)}


def space_of(entry):
    [experiment] = parse(spec(pipelines={"mine": entry}), "x", None)
    return experiment.pipelines[0].space


def test_searches_are_named_by_their_places_and_start_untuned():
    branches = [{"band": [choice(4, 8), 13], "steps": ["csp"]}, [FILTERS]]
    svm = {"SVM": {"KERNEL": choice("linear", "rbf")}}
    steps = ["covariance", {"union": branches}, choice(None, "scaler"), choice("lda", svm)]
    space = space_of({"window": choice([0, 1], [0.5, 3.5]), "steps": steps})
    assert {search.name: search.untuned for search in space.searches} == {
        "window": "[0.5, 3.5]",
        "branch_1.band.low": 8,
        "branch_2.csp.n_filters": 6,
        "none_or_scaler": "none",
        "lda_or_SVM": "lda",
        "svm.kernel": "rbf",
    }
    assert len(space.grid({})) == space.size({}) == 2 * 2 * 8 * 2 * 3

    point = {
        "branch_1.band.low": 4,
        "none_or_scaler": "scaler",
        "lda_or_SVM": "SVM",
        "svm.kernel": "linear",
    }
    pipeline = space.pipeline(point)
    assert [step.name for step in pipeline.steps] == ["scaler", "svm"]
    assert pipeline.steps[1].settings["kernel"] == "linear"
    assert [branch.band for branch in pipeline.branches] == [(4, 13), (8, 32)]


def test_a_search_trial_builds_only_the_steps_that_it_changes():
    space = space_of(["covariance", FILTERS, "lda"])
    first, second = (space.pipeline({"csp.n_filters": count}).steps for count in (2, 4))
    assert [ours is theirs for ours, theirs in zip(first, second, strict=True)] == [
        True,
        False,
        True,
    ]
    assert (first[1].settings["n_filters"], second[1].settings["n_filters"]) == (2, 4)


def test_a_draw_enters_only_the_chosen_option_and_lets_go_of_its_sampler():
    space = space_of(["covariance", choice(FILTERS, "tangent_space"), choice("lda", SVM)])

    def suggest(search):
        return search.default

    watched = weakref.ref(suggest)
    gc.disable()
    try:
        assert list(space.draw(suggest)) == ["csp_or_tangent_space", "csp.n_filters", "lda_or_svm"]
        del suggest
        assert watched() is None
    finally:
        gc.enable()


def test_a_subset_in_a_branch_is_ranked_after_the_steps_before_it():
    subset = {"channels": {"keep": {"search": "subset"}}}
    branch = {"band": [8, 13], "steps": ["zscore", subset, "welch"]}
    space = space_of([choice(None, "laplacian"), "car", {"union": ["welch", branch]}, "lda"])
    [search] = space.subsets
    chain = space.chain_before(search)
    assert search.name == "branch_2.channels" and chain.band == (8, 13)
    assert [step.name for step in chain.steps] == ["car", "zscore", "covariance"]


@pytest.mark.parametrize(
    ("last_step", "cause"),
    [
        ({"svm": SVM["svm"]["C"]}, r"steps\[2\]\.svm: a search stands for one setting"),
        (SVM["svm"]["C"], "a whole step can only be searched with `search: choice`"),
        (choice("lda", "lda"), r"steps\[2\]\.of: lists an option twice"),
        (choice("lda", {"svm": {"C": -1}}), r"steps\[2\]\.of\[1\]\.svm\.C: must be a number > 0"),
        ({"svm": {"C": {"search": "subset"}}}, "may have one subset search"),
        ({"svn": SVM["svm"]}, "Did you mean 'svm'"),
    ],
)
def test_a_misplaced_search_is_refused(last_step, cause):
    with pytest.raises(BciexpError, match=cause):
        space_of(["covariance", "csp", last_step])
