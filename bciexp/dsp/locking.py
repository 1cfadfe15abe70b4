# SHIM
# ruff: noqa
from bciexp.dsp.ssvep import response_powers as response_powers
from bciexp.dsp.ssvep import correlation as correlation
from bciexp.dsp.ssvep import extended_cca as extended_cca
from bciexp.dsp.ssvep import with_delayed_copies as delayed
from bciexp.dsp.ssvep import with_projection as with_projection
from bciexp.dsp.ssvep import discriminant_filters as discriminant_filters
