# SHIM
# ruff: noqa
from bciexp.models.training_sets import TrainingSets as TrainingSets
from bciexp.models.training_sets import refitted_members as pooled_in
