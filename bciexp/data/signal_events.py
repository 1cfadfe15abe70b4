# SHIM
# ruff: noqa
from bciexp.data.triggers import with_trigger_events as with_trigger_events
from bciexp.data.triggers import with_unnamed_trigger as with_unnamed_trigger
