# SHIM
# ruff: noqa
from bciexp.engine.scheduler import score_controls as run_controls
