# SHIM
# ruff: noqa
from bciexp.data.signal_quality import oddity_of as oddity_of

AT_CUES = "jumps at the events, like a trigger"
