"""Writing a file whole or not at all."""

import io
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

Content = str | bytes | Callable[[BinaryIO], object]
"""That of a file. A large one is a function that writes it, so it need not be in memory."""
Files = Mapping[str, Content]
"""Contents, by relative path."""


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A stream that takes the file's place only if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as stream:
            yield stream
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def replace_file(path: Path, content: Content) -> None:
    with replacing(path) as stream:
        content(stream) if callable(content) else stream.write(encoded(content))


def encoded(content: Content) -> bytes:
    if callable(content):
        content(stream := io.BytesIO())
        return stream.getvalue()
    return content.encode() if isinstance(content, str) else content
