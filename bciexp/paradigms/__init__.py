"""Paradigms: from recordings to labelled trials."""

from bciexp.paradigms.base import Paradigm
from bciexp.paradigms.erp import ERP
from bciexp.paradigms.motor_imagery import MotorImagery
from bciexp.paradigms.ssvep import SSVEP
from bciexp.registry import Registry

__all__ = ["ERP", "SSVEP", "MotorImagery"]

PARADIGMS: Registry[type[Paradigm]] = Registry(
    "paradigm",
    motor_imagery="bciexp.paradigms.motor_imagery:MotorImagery",
    ssvep="bciexp.paradigms.ssvep:SSVEP",
    erp="bciexp.paradigms.erp:ERP",
)
