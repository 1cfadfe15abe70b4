# SHIM
# ruff: noqa
from bciexp.dsp.ssvep import canonical_correlations as canonical_correlations
from bciexp.dsp.ssvep import combine_bands as over_bands
from bciexp.dsp.ssvep import flicker_bases as references
from bciexp.dsp.ssvep import task_related_filter as task_related_filter
