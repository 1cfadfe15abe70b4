# SHIM
# ruff: noqa
from bciexp.dsp.linear_classifiers import RidgeFit as RidgeFit
from bciexp.dsp.linear_classifiers import balancing_weights as balancing_weights
from bciexp.dsp.linear_classifiers import ridge_classifier as ridge_classifier
from bciexp.dsp.linear_classifiers import weight_change as weight_change
