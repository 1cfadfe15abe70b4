# SHIM
# ruff: noqa
from bciexp.data.contents import Axis as Axis
from bciexp.data.contents import BadChannels as BadChannels
from bciexp.data.contents import BadTrials as BadTrials
from bciexp.data.contents import ReadOptions as ReadOptions
from bciexp.data.contents import ReadOptions as Options
