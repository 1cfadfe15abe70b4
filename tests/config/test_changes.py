"""A pipeline's ``set``, and the ``--set`` that reaches into a pipeline."""

import json

import pytest

from bciexp import BciexpError
from tests.support import write
from tests.support.experiments import resolved

HEAD = "dataset: {name: simulated_mi, subjects: 1-2, n_channels: 8, trials: 3}\nevaluation: loso\n"
DEPTH = {"search": "int", "low": 1, "high": 4}


def settings(pipelines, *overrides, name="a"):
    entry = resolved(write(f"{HEAD}pipelines: {pipelines}\n"), *overrides)["pipelines"][name]
    return entry | {key: value for step in entry.get("steps", ()) for key, value in step.items()}


def test_set_changes_a_preset_and_leaves_the_rest():
    found = settings("{a: {preset: eegnet, set: {network.epochs: 5, Network.options.F1: 4}}}")
    options = {"final_layer_with_constraint": True}
    assert found["network"]["epochs"] == 5 and found["network"]["options"] == options | {"F1": 4}
    assert settings("{a: eegnet}")["network"]["options"] == options, "the preset stays as it is"
    assert settings("{a: {preset: csp_lda, set: {csp: {n_filters: 2}}}}")["csp"]["n_filters"] == 2
    searched = settings(f"{{a: {{preset: csp_lda, set: {{csp.n_filters: {json.dumps(DEPTH)}}}}}}}")
    assert searched["csp"]["n_filters"] == DEPTH


def test_set_reaches_into_branches_and_members():
    union = "[{union: [[covariance, csp], [covariance, csp]]}, lda]"
    team = "{ensemble: [b, csp_svm], band: [8, 13], set: {csp.n_filters: 2}}"
    pipelines = f"{{b: {union}, a: {team}}}"
    members = settings(pipelines)["ensemble"]
    assert json.dumps(members).count('"n_filters": 2') == 3
    assert [member["band"] for member in members.values()] == [[8, 13]] * 2
    assert '"n_filters": 2' not in json.dumps(settings(pipelines, name="b"))


@pytest.mark.parametrize(
    ("pipelines", "path"),
    [
        ("{a: csp_lda}", "a.csp.n_filters"),
        ("{a: csp_lda}", "a.set.csp.n_filters"),
        ("{a: csp_lda}", "a.steps[1].csp.n_filters"),
        ("{a: {preset: csp_lda, set: {csp.n_filters: 8}}}", "a.csp.n_filters"),
        ("{a: {preset: csp_lda, set: {csp: {n_filters: 8}}}}", "a.set.csp.n_filters"),
        ("{a: {preset: csp_lda, set: {csp.n_filters: 8}}}", "a.steps[1].csp.n_filters"),
        ("{a: {preset: csp_lda, set: {steps.1.csp.n_filters: 8}}}", "a.csp.n_filters"),
        (
            "{a: {steps: [covariance, csp, lda], set: {csp.n_filters: 8}}}",
            "a.steps[1].csp.n_filters",
        ),
        ("{a: [covariance, csp, lda]}", "a.csp.n_filters"),
        ("{a: [covariance, csp, lda]}", "a.steps[1].csp.n_filters"),
        ("{a: [covariance, csp, lda]}", "a[1].csp.n_filters"),
        ("[ts_lr, csp_lda]", "csp_lda.csp.n_filters"),
        ("[ts_lr, csp_lda]", "1.csp.n_filters"),
        ("[{a: csp_lda}]", "0.a.csp.n_filters"),
        ("csp_lda", "CSP_LDA.csp.n_filters"),
        ("{csp_lda: null}", "csp_lda.csp.n_filters"),
    ],
)
def test_the_flag_reaches_into_a_preset(pipelines, path):
    name = "a" if "{a:" in pipelines else "csp_lda"
    assert settings(pipelines, f"pipelines.{path}=2", name=name)["csp"]["n_filters"] == 2


def test_the_flag_changes_a_presets_band():
    assert settings("{a: dct_nb}", "pipelines.a.band=[4, 9]")["band"] == [4, 9]
    assert settings("{a: csp_lda}", "pipelines.a.band[1]=20")["band"] == [8, 20]
    changed = "{a: {preset: csp_lda, set: {band: [5, 6]}}}"
    assert settings(changed, "pipelines.a.band=[4, 9]")["band"] == [4, 9]


def test_the_later_of_two_changes_wins_also_in_one_branch():
    union = "[{union: [[covariance, csp], [covariance, csp]]}, lda]"
    changes = "{csp.n_filters: 2, steps.0.union.1.1.csp.n_filters: 4}"
    branches = settings(f"{{a: {{steps: {union}, set: {changes}}}}}")["union"]
    assert [branch["steps"][1]["csp"]["n_filters"] for branch in branches] == [2, 4]
    whole = "{a: {preset: csp_lda, set: {csp.n_filters: 2, steps.1: {csp: {n_filters: 4}}}}}"
    assert settings(whole)["csp"]["n_filters"] == 4


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("csp_ld.csp.n_filters", r"--set .* no pipeline named 'csp_ld'. Did you mean 'csp_lda'"),
        ("csp_lda.steps[0].csp.n_filters", r"--set .* steps\[0\] is covariance, not csp"),
        ("csp_lda.steps[1].n_filters", r"Write steps\[1\].csp.SETTING"),
    ],
)
def test_a_flag_that_misses_its_step_says_so(flag, cause):
    with pytest.raises(BciexpError, match=cause):
        settings("[csp_lda]", f"pipelines.{flag}=2")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("cps.n_filters=2", "no step named 'cps'. Did you mean 'csp'"),
        ("csp.filters=2", "Did you mean 'n_filters'"),
        ("csp.n_filters=0", "must be a whole number >= 1"),
        ("csp=2", "must name a setting"),
        ("steps[7].csp.n_filters=2", "position from 0 to 2"),
    ],
)
def test_a_wrong_change_is_wrong_where_it_is_written(change, cause):
    with pytest.raises(BciexpError, match=f"^--set pipelines.a.*{cause}"):
        settings("[{a: csp_lda}]", f"pipelines.a.{change}")
    key, value = change.split("=")
    with pytest.raises(BciexpError, match=rf"line 6: pipelines\.a\.set\..*{cause}"):
        settings(f"\n  a:\n    preset: csp_lda\n    set: {{'{key}': {value}}}")


def test_set_reaches_into_the_options_of_a_choice():
    choice = "{search: choice, of: [lda, svm]}"
    found = settings(f"{{a: {{steps: [covariance, csp, {choice}], set: {{svm.C: 3}}}}}}")
    assert found["of"] == ["lda", {"svm": {"C": 3}}]
    with pytest.raises(BciexpError, match=r"pipelines\.a\.set\.svm\.C: must be a number > 0"):
        settings(f"{{a: {{steps: [covariance, csp, {choice}], set: {{svm.C: -3}}}}}}")


def test_set_leaves_a_malformed_choice_to_be_reported():
    choice = "{search: choice, options: [union]}"
    with pytest.raises(BciexpError, match="no setting named 'options'"):
        settings(f"{{a: {{steps: [covariance, csp, {choice}], set: {{csp.n_filters: 2}}}}}}")
