# SHIM
# ruff: noqa
from bciexp.pipeline.step import PersonalClassifier as PersonalClassifier
