# SHIM
# ruff: noqa
from bciexp.data.event_codes import IDLE as IDLE
from bciexp.data.event_codes import WHOLE_NUMBER as WHOLE_NUMBER
from bciexp.data.event_codes import REJECTED as REJECTED
from bciexp.data.event_codes import code_text as code_text
from bciexp.data.event_codes import code_key as code_key
from bciexp.data.event_codes import with_graz_housekeeping_aside as with_graz_housekeeping_aside
from bciexp.data.event_codes import marked_spans as marked_spans
from bciexp.data.event_codes import marked_breaks as marked_breaks
from bciexp.data.event_codes import relabelled as relabelled
from bciexp.data.event_codes import labelled_events as labelled
from bciexp.data.event_codes import EventClasses as Classes
from bciexp.data.event_codes import classes_of as classes_of
from bciexp.data.event_codes import with_only_trials as only
from bciexp.data.event_codes import has_cues as has_cues
from bciexp.data.event_codes import with_duplicate_triggers_aside as with_duplicate_triggers_aside
