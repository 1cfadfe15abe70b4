# SHIM
# ruff: noqa
from bciexp.evaluation.conditions import CALIBRATION_TRIALS as CONDITION
from bciexp.evaluation.training_size import Calibration as Calibration
from bciexp.evaluation.training_size import CalibrationSplit as CalibrationSplit
from bciexp.evaluation.training_size import _Counts as _Counts
from bciexp.evaluation.training_size import calibrates as calibrates
