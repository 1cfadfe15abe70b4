# SHIM
# ruff: noqa
from bciexp.dsp.time_series import band_covariances as band_covariances
from bciexp.dsp.time_series import bins_within as bins_within
from bciexp.dsp.time_series import dct_energies as dct_energies
from bciexp.dsp.time_series import welch as welch
