# SHIM
# ruff: noqa
from bciexp.cache_folder import cache_folder as cache_folder
from bciexp.cache_folder import make_private_cache as make_private_cache
