# SHIM
# ruff: noqa
from bciexp.data.formats.xdf import StreamChannel as StreamChannel
from bciexp.data.formats.xdf import XdfWriter as XdfWriter
