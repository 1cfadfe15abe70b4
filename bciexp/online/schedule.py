# SHIM
# ruff: noqa
from bciexp.online.windows import CuedSchedule as CuedSchedule
from bciexp.online.windows import SelfPacedSchedule as SelfPacedSchedule
from bciexp.online.windows import step_of as step_of
