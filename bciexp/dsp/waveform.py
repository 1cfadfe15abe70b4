# SHIM
# ruff: noqa
from bciexp.dsp.time_series import bin_means as bin_means
from bciexp.dsp.time_series import form_and_crest as form_and_crest
from bciexp.dsp.time_series import permutation_entropy as permutation_entropy
from bciexp.dsp.time_series import slow_wave as slow_wave
from bciexp.dsp.time_series import spencer as spencer
from bciexp.dsp.time_series import without_bursts as without_bursts
from bciexp.dsp.time_series import without_outliers as without_outliers
from bciexp.dsp.time_series import z_scores as z_scores
