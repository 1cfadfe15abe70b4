# SHIM
# ruff: noqa
from bciexp.models.model import trial_amplitude as amplitude


def Decoder(*values):  # type: ignore
    return dict(zip(("fitted", "layout", "classes", "seed", "amplitude", "training_sets"), values))
