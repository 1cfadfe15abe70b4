"""Long runs, which are filtered a few channels at a time."""

import pytest

from tests.support import assert_same_predictions, run, spec


@pytest.mark.parametrize("most_bytes", [1, 200_000])
def test_filtering_some_channels_at_a_time_changes_no_score(monkeypatch, most_bytes):
    experiment = spec(pipelines={"whole": "csp_lda", "causal": {"preset": "mdm", "causal": True}})
    expected = run(experiment, cache=False)
    monkeypatch.setattr("bciexp.pipeline.cutting._MOST_BYTES", most_bytes)
    assert_same_predictions(run(experiment, cache=False), expected, 1e-9)
