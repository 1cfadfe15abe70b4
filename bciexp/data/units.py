"""Units of voltage, as files and people spell them."""

import re
from functools import lru_cache
from typing import Annotated, Literal, cast

from pydantic import BeforeValidator

MICROVOLTS = {"nV": 1e-3, "uV": 1.0, "mV": 1e3, "V": 1e6}
_PREFIXES = {"n": "n|nano", "u": "u|μ|âμ|î¼|\x83ê|micro", "m": "m|milli", "": ""}


def unit_named(text: object) -> "Unit | None":
    """Our spelling of a unit. It knows µ in the encodings that end up in Latin-1 headers.

    >>> [unit_named(text) for text in ("µV", "UV", "microvolts", "mv", "Volt", "g", "")]
    ['uV', 'uV', 'uV', 'mV', 'V', None, None]
    """
    return _unit_spelled(str(text).strip().casefold())


@lru_cache(64)  # every channel of every file asks
def _unit_spelled(text: str) -> "Unit | None":
    for prefix, spellings in _PREFIXES.items():
        if re.fullmatch(f"({spellings})[ -]?v(olts?)?", text):
            return cast(Unit, f"{prefix}V")
    return None


Unit = Annotated[
    Literal["nV", "uV", "mV", "V"], BeforeValidator(lambda text: unit_named(text) or text)
]
