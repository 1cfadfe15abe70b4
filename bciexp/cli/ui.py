# SHIM
# ruff: noqa
from bciexp.cli.stored_runs import ui as ui
