# SHIM
# ruff: noqa
from bciexp.dsp.linear_classifiers import linear_discriminant as linear_discriminant
from bciexp.dsp.linear_classifiers import shrunk_discriminant as shrunk_discriminant
