# SHIM
# ruff: noqa
from bciexp.evaluation.across import Holdout as Holdout
