# SHIM
# ruff: noqa
from bciexp.dsp.ssvep import best_ratios as best_ratios
from bciexp.dsp.ssvep import harmonic_spectra as harmonic_spectra
from bciexp.dsp.covariance import shrink_to_identity as shrunk
