# SHIM
# ruff: noqa
from bciexp.paradigms.built_in import CUE_S as CUE_S
from bciexp.paradigms.built_in import MotorImagery as MotorImagery
