"""Turn the bytes of a text file into text, in whichever encoding an editor or spreadsheet saved it.

Tables and experiment files are all decoded here.
"""

from bciexp.errors import DataError

_LIKELY_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_32"]
# Without a byte-order mark, nearly any bytes are valid UTF-16. Real UTF-16 has zeros among them.
_ENCODINGS_WITH_ZEROS = [*_LIKELY_ENCODINGS, "utf_16_le", "utf_16_be"]
# charset_normalizer scores how garbled a reading looks. Its own limit of 0.2 refuses short files
# with a symbol such as ±. UTF-16 that is read byte by byte scores about 4.
_MOST_GARBLED = 2.5


def decode(content: bytes, name: object) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252. ``name`` is the file, for the error."""
    from charset_normalizer import from_bytes

    encodings = _ENCODINGS_WITH_ZEROS if b"\0" in content else _LIKELY_ENCODINGS
    readings = from_bytes(content, cp_isolation=encodings, threshold=_MOST_GARBLED)
    if not readings:
        raise DataError(f"{name} is not text in a known encoding. Save it as UTF-8")
    # The library's ranking takes a short UTF-8 file with μV in it for Windows-1252.
    best = max(readings, key=lambda reading: reading.encoding == "utf_8")
    return str(best).replace("\xa0", " ")
