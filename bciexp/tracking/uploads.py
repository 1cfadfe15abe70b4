# SHIM
# ruff: noqa
upload_earlier = None
