"""From a pipeline's spec to a pipeline that can run."""

import pytest
from sklearn.svm import SVC

from bciexp.building.builder import Builder
from bciexp.errors import SettingError
from bciexp.spec.pipelines import read_chain


def built(steps):
    chain = read_chain({"band": [8, 32], "window": [0, 2], "steps": steps})
    return Builder("mine", {}).pipeline(chain)


def test_each_branch_gets_the_steps_before_its_union_in_its_own_band():
    branches = [{"band": [8, 13], "steps": ["csp"]}, {"steps": ["tangent_space"]}]
    pipeline = built(["car", "covariance", {"union": branches}, "scaler", "lda"])
    assert [step.name for step in pipeline.steps] == ["scaler", "lda"]
    assert [(b.band, [step.name for step in b.steps]) for b in pipeline.branches] == [
        ((8, 13), ["car", "covariance", "csp"]),
        ((8, 32), ["car", "covariance", "tangent_space"]),
    ]


def test_every_faulty_step_is_reported_at_once():
    with pytest.raises(SettingError) as caught:
        built([{"csp": 4}, "cps", {"csp": None, "n_filters": 4}, None, SVC, "own.Missing"])
    causes = ["as in {n_filters: 4}", "Did you mean", "Indent", "not null", "is a class", "own=["]
    problems = caught.value.problems
    assert [problem.place[1] for problem in problems] == list(range(6))
    assert all(cause in problem.message for cause, problem in zip(causes, problems, strict=True))


def test_unions_may_not_multiply_without_end():
    union = {"union": [{"steps": ["scaler"]}] * 15}
    with pytest.raises(SettingError, match="its unions make 225 branches"):
        built(["welch", union, union, "lda"])
