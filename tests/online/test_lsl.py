"""`bciexp live` with the real liblsl.

LSL listens on every interface, so each scene runs in a network namespace with only loopback.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, fit, started
from tests.support.streams import FIXED, experiment, self_paced, write_csv

ISOLATED = ["unshare", "--map-root-user", "--net"]


@pytest.mark.parametrize("scene", ["played_twice", "faulty_sender", "reach"])
@pytest.mark.slow
def test_in_a_namespace(scene):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("LSL needs a network namespace of its own, and `unshare` cannot make one")
    fit(experiment(FIXED, pipelines=["aligned_csp_lda"]), path="m")
    write_csv("run.csv", self_paced(9, n_tasks=4))
    command = *ISOLATED, sys.executable, "-m", "tests.online.lsl_scenes", scene
    with started(*command, env=os.environ | {"PYTHONPATH": str(ROOT)}) as process:
        assert process.wait(400) == 0, Path("live.log").read_text()[-2000:]
