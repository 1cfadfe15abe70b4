"""Paradigms: from recordings to labelled trials."""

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
