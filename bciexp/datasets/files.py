# SHIM
# ruff: noqa
from bciexp.datasets.user_files import Files as Files
