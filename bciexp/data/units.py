"""Units of voltage, as files and people spell them. Inside bciexp, signals are in microvolts."""

import re
from functools import lru_cache
from typing import Annotated, Literal, cast

from pydantic import BeforeValidator

MICROVOLTS = {"nV": 1e-3, "uV": 1.0, "mV": 1e3, "V": 1e6}
"""How many microvolts each unit is worth."""

# Binary headers are read as Latin-1, which garbles a µ that was written in UTF-8 or Shift JIS.
_PREFIX_SPELLINGS = {"n": "n|nano", "u": "u|μ|âμ|î¼|\x83ê|micro", "m": "m|milli", "": ""}


def unit_named(text: object) -> "VoltageUnit | None":
    """Return our spelling of a unit of voltage, or None if the text names none.

    >>> [unit_named(text) for text in ("µV", "UV", "microvolts", "mv", "Volt", "g", "")]
    ['uV', 'uV', 'uV', 'mV', 'V', None, None]
    """
    return _unit_spelled(str(text).strip().casefold())


@lru_cache(64)  # every channel of every file asks
def _unit_spelled(text: str) -> "VoltageUnit | None":
    for prefix, spellings in _PREFIX_SPELLINGS.items():
        if re.fullmatch(f"({spellings})[ -]?v(olts?)?", text):
            return cast(VoltageUnit, f"{prefix}V")
    return None


VoltageUnit = Annotated[
    Literal["nV", "uV", "mV", "V"], BeforeValidator(lambda text: unit_named(text) or text)
]
"""As the type of a setting, this accepts every spelling that `unit_named` knows."""
