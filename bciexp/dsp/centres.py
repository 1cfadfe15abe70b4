# SHIM
# ruff: noqa
from bciexp.dsp.riemann import full_rank as full_rank
from bciexp.dsp.riemann import geodesic_point as between
from bciexp.dsp.riemann import reference_mean as centre_of
