# SHIM
# ruff: noqa
from bciexp.data.signal_quality import channel_sizes as channel_sizes
from bciexp.data.signal_quality import typical_size as typical_size
from bciexp.data.signal_quality import usual_spread as usual_spread
from bciexp.data.signal_quality import scale_fault as scale_fault
from bciexp.data.signal_quality import is_possible_size as is_possible
from bciexp.data.signal_quality import likely_unit as likely_unit
from bciexp.data.signal_quality import scale_finding as scale_finding
from bciexp.data.signal_quality import size_without_hum as size_without_hum

size_note = lambda size, unit: scale_finding(size, unit).text
