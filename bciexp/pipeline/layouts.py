# SHIM
# ruff: noqa
from bciexp.pipeline.output_layout import layout_after as layout_after
from bciexp.pipeline.output_layout import run_layout_after as run_layout_after
