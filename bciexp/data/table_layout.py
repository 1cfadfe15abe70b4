# SHIM
# ruff: noqa
from bciexp.data.formats.table_header import TableLayout as TableLayout
from bciexp.data.formats.table_header import layout_of as layout_of
from bciexp.data.formats.table_header import holds_samples as holds_samples
