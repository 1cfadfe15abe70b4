# SHIM
# ruff: noqa
from bciexp.online.replay import Truth as Truth
from bciexp.online.replay import UNKNOWN as UNKNOWN
from bciexp.online.replay import command_codes as command_codes
from bciexp.online.replay import rows_at as rows_at
from bciexp.online.replay import truth_of as truth_of
