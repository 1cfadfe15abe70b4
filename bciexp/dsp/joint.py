# SHIM
# ruff: noqa
from bciexp.dsp.csp import joint_filters as joint_filters
from bciexp.dsp.csp import joint_diagonaliser as joint_diagonaliser
