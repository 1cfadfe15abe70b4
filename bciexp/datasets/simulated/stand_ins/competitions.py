# SHIM
# ruff: noqa
from bciexp.datasets.simulated.stand_in_files import _CAP_118 as _CAP_118
from bciexp.datasets.simulated.stand_in_files import _CAP_59 as _CAP_59
from bciexp.datasets.simulated.stand_in_files import _COMPETITION_III as _COMPETITION_III
from bciexp.datasets.simulated.stand_in_files import _berlin_variables as _berlin_variables
from bciexp.datasets.simulated.stand_in_files import _continuous_part as _continuous_part
from bciexp.datasets.simulated.stand_in_files import _mat_file as _mat_file
from bciexp.datasets.simulated.stand_in_files import _training_of_al as _training_of_al
from bciexp.datasets.simulated.stand_in_files import bcic3_1 as bcic3_1
from bciexp.datasets.simulated.stand_in_files import bcic3_4a as bcic3_4a
from bciexp.datasets.simulated.stand_in_files import bcic3_4b as bcic3_4b
from bciexp.datasets.simulated.stand_in_files import bcic3_4c as bcic3_4c
from bciexp.datasets.simulated.stand_in_files import bcic4_1 as bcic4_1
from bciexp.datasets.simulated.stand_in_files import bnci2015_004 as bnci2015_004
