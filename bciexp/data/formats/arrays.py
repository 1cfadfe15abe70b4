# SHIM
# ruff: noqa
from bciexp.data.formats.trial_arrays import ADDRESS_NAMES as ADDRESS_NAMES
from bciexp.data.formats.trial_arrays import _rows_by_run as _rows_by_run
from bciexp.data.formats.trial_arrays import _with_endings as _with_endings
from bciexp.data.formats.trial_arrays import contents_of_trials as contents_of_trials
from bciexp.data.formats.trial_arrays import cut_recordings as cut_recordings
from bciexp.data.formats.trial_arrays import identifier as identifier
