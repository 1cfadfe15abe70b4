# SHIM
# ruff: noqa
from bciexp.building.builder import runnable_entry as runnable_entry
