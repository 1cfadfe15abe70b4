# SHIM
# ruff: noqa
from bciexp.data.formats.bids import bids_entities as entities
from bciexp.data.formats.bids import bids_sidecar as sidecar
from bciexp.data.formats.bids import with_channel_table as with_channel_table
