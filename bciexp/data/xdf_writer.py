# SHIM
# ruff: noqa
from bciexp.data.formats.xdf_writer import StreamChannel as Channel
from bciexp.data.formats.xdf_writer import XdfWriter as XdfWriter
