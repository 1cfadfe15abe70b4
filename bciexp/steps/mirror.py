# SHIM
# ruff: noqa
from bciexp.steps.segments import Mirror as Mirror
