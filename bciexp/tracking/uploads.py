# SHIM
# ruff: noqa
from bciexp.tracking.sync import sync_store as upload_waiting
