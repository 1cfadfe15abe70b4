# SHIM
# ruff: noqa
from bciexp.datasets.simulated.populations import SimulatedSSVEP as SimulatedSSVEP
from bciexp.datasets.simulated.populations import _CHANNELS as _CHANNELS
