# SHIM
# ruff: noqa
from bciexp.data.formats.through_mne import FifOutline as FifOutline
from bciexp.data.formats.through_mne import opened_fif as opened_fif
from bciexp.data.formats.through_mne import outline_of as outline_of
from bciexp.data.formats.through_mne import read_fif as read_fif
from bciexp.data.formats.through_mne import require_whole_fif as require_whole_fif
