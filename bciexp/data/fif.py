# SHIM
# ruff: noqa
from bciexp.data.formats.fif import require_whole_fif as require_whole_fif
from bciexp.data.formats.fif import outline_of as outline_of
