# SHIM
# ruff: noqa
from bciexp.dsp.covariance import ALL_FLAT as ALL_FLAT
from bciexp.dsp.covariance import compose as compose
from bciexp.dsp.covariance import whitening as whitening
from bciexp.dsp.covariance import inverse_sqrt as inverse_sqrt
from bciexp.dsp.covariance import matrix_function as matrix_function
from bciexp.dsp.covariance import occupied_space as occupied_space
from bciexp.dsp.covariance import reducing_basis as reducing_basis
from bciexp.dsp.covariance import in_basis as reduced
