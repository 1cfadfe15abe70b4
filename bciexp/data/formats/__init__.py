"""The readers of file formats. Each takes a `File` and reports what it holds, as `Contents`.

``by_suffix`` lists the formats and calls the right reader. A new format is one module here, and one
line in that list.
"""

# ruff: noqa  # SHIM
from bciexp.data.formats.by_suffix import FORMATS as FORMATS  # SHIM
from bciexp.data.formats.by_suffix import KNOWN_SUFFIXES as KNOWN_SUFFIXES  # SHIM
from bciexp.data.formats.by_suffix import TABLE_SUFFIXES as TABLES  # SHIM
from bciexp.data.formats.by_suffix import starts_as_its_format as starts_as_its_format  # SHIM
from bciexp.data.formats.by_suffix import may_hold_runs as may_hold_runs  # SHIM
from bciexp.data.formats.by_suffix import read_contents as read_contents  # SHIM
