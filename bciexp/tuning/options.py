# SHIM
# ruff: noqa
from bciexp.spec.experiment import COSTS, Tuning
