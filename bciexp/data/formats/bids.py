# SHIM
# ruff: noqa
from bciexp.data.formats.sidecars import bids_entities as bids_entities
from bciexp.data.formats.sidecars import bids_sidecar as bids_sidecar
from bciexp.data.formats.sidecars import with_channel_table as with_channel_table
