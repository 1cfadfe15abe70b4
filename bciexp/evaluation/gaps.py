# SHIM
# ruff: noqa
from bciexp.evaluation.splits import gap_keeper as keeping_apart
