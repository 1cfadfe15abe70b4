# SHIM
# ruff: noqa
from bciexp.data.conversion import names_by_reason as names_by_reason
from bciexp.data.conversion import reasons_text as reasons_text
from bciexp.data.conversion import with_bad_channels_handled as with_bad_channels_handled
