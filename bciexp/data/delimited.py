# SHIM
# ruff: noqa
from bciexp.data.formats.text_table import TextTable as Table
from bciexp.data.formats.text_table import read_table as read_table
from bciexp.data.formats.text_table import read_rows as read_rows
from bciexp.data.formats.text_table import read_matrix as read_matrix
