# SHIM
# ruff: noqa
from bciexp.data.conversion import file_recording as file_recording
from bciexp.data.conversion import mne_contents as mne_contents
from bciexp.data.conversion import mne_recording as mne_recording
from bciexp.data.conversion import in_memory_recording as given_recording
