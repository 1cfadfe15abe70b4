# SHIM
# ruff: noqa
from bciexp.data.formats.sidecars import USUAL_EVENT_FILES as USUAL_EVENT_FILES
from bciexp.data.formats.sidecars import with_event_file as with_event_file
