# SHIM
# ruff: noqa
from bciexp.pipeline.measurements import occlusion as occlusion
