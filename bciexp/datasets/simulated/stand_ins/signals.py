# SHIM
# ruff: noqa
from bciexp.datasets.simulated.stand_in_files import NamedFiles as NamedFiles
from bciexp.datasets.simulated.stand_in_files import _SITES as _SITES
from bciexp.datasets.simulated.stand_in_files import _generators as _generators
from bciexp.datasets.simulated.stand_in_files import flicker as flicker
from bciexp.datasets.simulated.stand_in_files import imagery as imagery
from bciexp.datasets.simulated.stand_in_files import shuffled as shuffled
