"""Model files of earlier formats. tests/test_releases.py loads files that releases really wrote."""

import io

import numpy as np
import pytest

from bciexp.migrations.model_files import current_model

REFERENCE = {"items": {"mean": {"array": "step0/reference/mean.npy"}}}


def manifest(version, **keys):
    return {"format": version, "classes": ["b", "a"], "steps": [{"name": "lda"}], **keys}


def test_format_1_gets_its_whiteners_as_final_references():
    steps = [
        {"name": "histogram_channels", "context": {"kind": "covariances"}},
        {"name": "covariance"},
        {"name": "align"},
    ]
    current, parts = current_model(manifest(1, steps=steps, references={"2": [[2.0]]}), {})
    adaptation = current["adaptation"]
    part = parts[adaptation["references"]["2"]["items"]["whitener"]["array"]]
    assert np.load(io.BytesIO(part)).tolist() == [[2.0]] and adaptation["frozen"]
    assert current["steps"][0]["context"] == {"kind": "signals"}
    assert (current["trained"], current["causal"], current["seed"]) == (["a", "b"], False, 0)


@pytest.mark.parametrize(("version", "always_adapts"), [(2, True), (3, False)])
def test_only_models_before_format_3_adapt_to_every_call(version, always_adapts):
    current, _ = current_model(manifest(version, always_adapts=False), {})
    assert current["always_adapts"] == always_adapts and current["adaptation"] is None


@pytest.mark.parametrize(
    ("keys", "is_frozen"), [({}, True), ({"causal": True}, False), ({"session": "2"}, False)]
)
def test_a_union_has_an_adaptation_if_a_branch_has_a_reference(keys, is_frozen):
    adapting = {"steps": [{"name": "align", "reference": REFERENCE}], **keys}
    stored = manifest(3, join="union", branches=[adapting, {"steps": []}], **keys)
    current, _ = current_model(stored, {})
    first, second = (branch["adaptation"] for branch in current["branches"])
    assert first == {
        "references": {"0": REFERENCE},
        "session": keys.get("session"),
        "frozen": is_frozen,
    }
    assert current["adaptation"] == first | {"references": {}} and second is None
