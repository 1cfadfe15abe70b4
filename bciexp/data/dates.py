# SHIM
# ruff: noqa
from bciexp.data.timestamps import when_by_header as when_by_header
from bciexp.data.timestamps import when_by_timestamps as when_by_timestamps
from bciexp.data.timestamps import date_in_path as date_in_path
