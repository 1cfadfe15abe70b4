# SHIM
# ruff: noqa
from bciexp.pipeline.calls import layout_after as layout_after
from bciexp.pipeline.calls import rate_findings as rate_findings
from bciexp.pipeline.calls import run_layout_after as run_layout_after
