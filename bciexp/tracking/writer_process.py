# SHIM
# ruff: noqa
from bciexp.tracking.sync_process import warm_up as warm_up
