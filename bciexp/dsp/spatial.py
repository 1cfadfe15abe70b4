# SHIM
# ruff: noqa
from bciexp.dsp.covariance import common_average as common_average
from bciexp.dsp.covariance import laplacian as laplacian
from bciexp.dsp.covariance import mix as mix
from bciexp.dsp.covariance import pick as pick
