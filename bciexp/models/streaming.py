# SHIM
# ruff: noqa
from bciexp.models.stream_settings import stored_values as stored_values
from bciexp.models.stream_settings import stream_settings as stream_settings
