"""Text in the encodings that editors and spreadsheets save."""

import codecs
from contextlib import suppress

from bciexp.errors import DataError


def decode(content: bytes, name: object) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else Windows-1252."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in content[:2]:
        encodings = ["utf-16-le" if content[0] else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        with suppress(UnicodeError):
            return content.decode(encoding).replace("\xa0", " ")
    raise DataError(f"{name} is not text in a known encoding. Save it as UTF-8")


def as_utf8(content: bytes, name: object) -> bytes:
    """Text in any encoding that `decode` reads. ASCII, as most large files are, is not copied."""
    is_ascii = content.isascii() and b"\0" not in content[:2]
    return content if is_ascii else decode(content, name).encode()
