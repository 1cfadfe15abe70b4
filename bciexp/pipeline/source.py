# SHIM
# ruff: noqa
from bciexp.pipeline.rows import CuedRun as CuedRun
from bciexp.pipeline.rows import OneSubject as OneSubject
from bciexp.pipeline.rows import TrialSource as Source
