"""Turn the bytes of a text file into text, in whichever encoding an editor or spreadsheet saved it.

Tables and experiment files are all decoded here.
"""

from bciexp.errors import DataError

_LIKELY_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_32"]
# Almost any bytes decode as UTF-16 without a byte-order mark. So those encodings are tried only if
# the file has zero bytes, as real UTF-16 text does.
_ENCODINGS_WITH_ZEROS = [*_LIKELY_ENCODINGS, "utf_16_le", "utf_16_be"]
# charset_normalizer scores how garbled a decoding looks. Its default limit of 0.2 refuses short
# files with a symbol such as ±. UTF-16 that is misread as an 8-bit encoding scores about 4.
_MOST_GARBLED = 2.5


def decode(content: bytes, name: object) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252. ``name`` is the file, for the error."""
    from charset_normalizer import from_bytes

    # A crash can leave a file padded with zero bytes. Four at a time splits no wide character.
    text_bytes = content.rstrip(b"\0")
    content = text_bytes + bytes((len(content) - len(text_bytes)) % 4)
    encodings = _ENCODINGS_WITH_ZEROS if b"\0" in text_bytes else _LIKELY_ENCODINGS
    # `cp_isolation` limits the encodings that are tried.
    decodings = from_bytes(content, cp_isolation=encodings, threshold=_MOST_GARBLED)
    if not decodings:
        raise DataError(f"{name} is not text in a known encoding. Save it as UTF-8")
    # Prefer UTF-8, and else take the library's first choice. Left to itself, the library would take
    # a short UTF-8 file that contains μV for Windows-1252.
    best = max(decodings, key=lambda decoding: decoding.encoding == "utf_8")
    return str(best).replace("\xa0", " ")  # non-breaking spaces
