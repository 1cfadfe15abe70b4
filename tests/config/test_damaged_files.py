"""Experiment files that are cut or altered at random."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bciexp import BciexpError
from bciexp.config.experiment_file import ExperimentFile
from tests.support import (
    ROOT,
)


@pytest.mark.parametrize("name", ["papers/mtc_aic3_mi", "physionet_channels", "braindecode_models"])
@pytest.mark.slow
def test_a_cut_or_altered_experiment_file_is_an_experiment_or_an_error(name):
    content = (ROOT / f"experiments/{name}.yaml").read_bytes()

    @settings(max_examples=150)
    @given(
        st.integers(0, len(content)),
        st.integers(0, 400),
        st.binary(max_size=1) | st.sampled_from([b"[", b"*", b": ", b"null", b"1e999"]),
    )
    def altered(start, length, new):
        Path("a.yaml").write_bytes(
            content[:start] + new + content[start + length % (2 + length % 3 * 400) :]
        )
        try:
            file = ExperimentFile.open("a.yaml", [])
            with file.locating():
                assert file.experiments()[0].pipelines
        except BciexpError as error:
            assert "a.yaml" in str(error)

    altered()
