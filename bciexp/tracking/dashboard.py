# SHIM
# ruff: noqa
from bciexp.tracking.study_dashboard import JournalMirror as Mirror
