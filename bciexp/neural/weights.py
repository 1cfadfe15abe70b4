# SHIM
# ruff: noqa
from bciexp.neural.weight_files import find_weights as find_weights
from bciexp.neural.weight_files import WeightFiles as Weights
