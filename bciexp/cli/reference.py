# SHIM
# ruff: noqa
from bciexp.cli.printing import print_settings as print_settings
