"""Paradigms: from a dataset's recordings to labelled trials.

A paradigm says which classes, band and window an experiment uses. Each run is first read once, into
a `RunSummary`. From the summaries, ``assembly.py`` builds `Trials`, the table that splits and
pipelines work with.
"""

from bciexp.paradigms.built_in import ERP, SSVEP, MotorImagery
from bciexp.paradigms.paradigm import Paradigm
from bciexp.registry import Registry

__all__ = ["ERP", "SSVEP", "MotorImagery"]

PARADIGMS: Registry[type[Paradigm]] = Registry(
    "paradigm",
    motor_imagery="bciexp.paradigms.built_in:MotorImagery",
    ssvep="bciexp.paradigms.built_in:SSVEP",
    erp="bciexp.paradigms.built_in:ERP",
)
