"""The estimate of a pipeline's memory."""

import pytest

from bciexp import BciexpError
from bciexp.engine import footprint
from tests.support import (
    run,
    spec,
    write,
)


def test_a_huge_request_is_refused_with_its_size(physionet, monkeypatch, cli):
    file = write(
        spec(dataset={"name": "physionet", "subjects": "1-2"}, paradigm={"window": [0, 1000]})
    )
    ended = cli("run", file, "--data", physionet, "--jobs", 1)
    assert ended.returncode == 2 and "would need 7.4 GB for 90 trials" in ended.stderr
    assert "MB" in cli("run", write(spec()), "--dry-run", "--jobs", 1).stdout
    monkeypatch.setattr(footprint, "total_memory", lambda: 1e8)
    with pytest.raises(BciexpError, match=r"would need about .* this machine has 100 MB"):
        run()
