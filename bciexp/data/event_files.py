# SHIM
# ruff: noqa
from bciexp.data.formats.event_files import USUAL_EVENT_FILES as USUAL_NAMES
from bciexp.data.formats.event_files import with_event_file as with_event_file
