# SHIM
# ruff: noqa
from bciexp.datasets.simulated.stand_in_files import WRITERS as WRITERS
from bciexp.datasets.simulated.stand_in_files import _MARK as _MARK
from bciexp.datasets.simulated.stand_in_files import write_stand_in as write_stand_in
