# SHIM
# ruff: noqa
from bciexp.data.formats.arrays import ADDRESS_NAMES as ADDRESS_NAMES
from bciexp.data.formats.arrays import cut_recordings as cut_recordings
from bciexp.data.formats.arrays import contents_of_trials as contents_of_trials
from bciexp.data.formats.arrays import identifier as identifier
