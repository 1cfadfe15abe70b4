# SHIM
# ruff: noqa
from bciexp.atomic import Checksums as Checksums
from bciexp.atomic import Swap as Swap
from bciexp.atomic import checksum as checksum
from bciexp.atomic import recover as recover
from bciexp.atomic import stays_inside as stays_inside
from bciexp.atomic import swapping as swapping
