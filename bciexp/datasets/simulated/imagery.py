# SHIM
# ruff: noqa
from bciexp.datasets.simulated.populations import SimulatedMotorImagery as SimulatedMotorImagery
from bciexp.datasets.simulated.populations import _RHYTHMS as _RHYTHMS
