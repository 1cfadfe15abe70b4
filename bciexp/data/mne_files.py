# SHIM
# ruff: noqa
from bciexp.data.formats.through_mne import BRAIN_TYPES as BRAIN
from bciexp.data.formats.fif import opened_fif as path_for_library
from bciexp.data.formats.through_mne import stim_events as stim_events
from bciexp.data.formats.through_mne import annotated_events as annotated_events
from bciexp.data.formats.through_mne import require_brain_channels as require_brain_channels
from bciexp.data.formats.through_mne import published_recording as to_recording
from bciexp.data.formats.through_mne import contents_of as contents_of
