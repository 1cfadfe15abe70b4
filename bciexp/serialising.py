# SHIM
# ruff: noqa
from bciexp.settings import is_json as is_json
from bciexp.settings import json_safe as json_safe
from bciexp.settings import to_yaml as to_yaml
