"""Small experiments whose predictions are treated as those of a very large one."""

from contextlib import contextmanager

import pytest

from tests.support import SMALL, Recordings, recording, spec
from tests.support.estimators import Indices

FORMULA = '=1+1, "é"'
"""A pipeline's name that CSV must both quote and guard."""

_NAMED_SUBJECTS = Recordings({(who, "am", 1): recording(n) for n, who in enumerate(["07", "=x"])})
EXPERIMENTS = {
    "pairs": spec(
        paradigm={"classes": ["left_hand", "right_hand", "feet"], "pairs": True},
        pipelines={"broken": Indices(), FORMULA: {"preset": "csp_lda", "seeds": 2}, "mdm": None},
    ),
    "datasets": spec(
        dataset=[SMALL, _NAMED_SUBJECTS],
        pipelines={"broken": Indices(), FORMULA: "csp_lda", "mdm": None},
    ),
}


@contextmanager
def packing():
    """A part holds a fold or two, and every file of a run counts as large."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bciexp.results.predictions.MOST_UNPACKED", 30)
        patch.setattr("bciexp.results.predictions._PART_ROWS", 80)
        yield
