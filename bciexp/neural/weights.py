"""Where pretrained weights are: in a folder, or on the Hugging Face Hub and then in its cache.

Only ``config.json``, the model card and a safetensors file are read, so nothing is unpickled.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from bciexp.errors import BciexpError, SettingError, cause_of, listing
from bciexp.hashing import digest
from bciexp.pipeline.context import run_context
from bciexp.text import decode

_FILE, _CONFIG, _CARD = "model.safetensors", "config.json", "README.md"
_HUB_ID = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@([\w./-]+))?")


class Weights(NamedTuple):
    """
    Attributes
    ----------
    config : the arguments that the model was made with
    card : the text of its model card, if it has one
    """

    file: Path
    config: dict[str, Any]
    card: str

    @property
    def mark(self) -> str:
        """A hash of the weights and their config."""
        status = self.file.stat()
        return digest(_hashed(self.file, status.st_size, status.st_mtime_ns), self.config)


def find_weights(name: str) -> Weights:
    """A hub id is downloaded once, unless the launch is offline. ``@REVISION`` may follow it."""
    path = Path(name).expanduser()
    if not path.exists():
        # A mistyped subfolder looks like a hub id, and must not fetch a stranger's weights.
        if not (found := _HUB_ID.fullmatch(name)) or path.parent.is_dir():
            cure = "Give a folder, or a hub id such as braindecode/cbramod-pretrained"
            raise SettingError(f"{name} does not exist. {cure}", "pretrained")
        path = _from_hub(found[1], found[2])
    folder = path if path.is_dir() else path.parent
    file = _only_file(folder) if path.is_dir() else path
    if file.suffix.lower() != ".safetensors":
        raise SettingError(_no_safetensors(file), "pretrained")
    card = ""
    with suppress(OSError, BciexpError):
        card = decode((folder / _CARD).read_bytes(), _CARD)
    return Weights(file, _config(folder / _CONFIG), card)


@contextmanager
def hub_as_allowed() -> Iterator[None]:
    """Some of braindecode's models ask the Hub for files of their own."""
    from huggingface_hub import constants

    before = constants.HF_HUB_OFFLINE
    constants.HF_HUB_OFFLINE = before or run_context().offline
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE = before


def _from_hub(repository: str, revision: str | None) -> Path:
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    if isinstance(known := try_to_load_from_cache(repository, _FILE, revision=revision), str):
        return Path(known)
    if run_context().offline:
        raise SettingError(
            f"{repository} is no folder and has not been downloaded, and with --offline, --data or "
            f"--dry-run nothing is. Download it first: hf download {repository}",
            "pretrained",
        )
    from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError

    try:
        for name in (_CONFIG, _CARD):  # before the weights, which mark the download as whole
            try:
                hf_hub_download(repository, name, revision=revision)
            except EntryNotFoundError as error:
                if isinstance(error, LocalEntryNotFoundError):  # the Hub did not answer
                    raise
        return Path(hf_hub_download(repository, _FILE, revision=revision))
    except Exception as error:  # the Hub's client has many kinds
        raise SettingError(
            f"{repository} is no folder, and its {_FILE} cannot be downloaded ({cause_of(error)}). "
            "Check the id, or download its files and give their folder",
            "pretrained",
        ) from None


def _only_file(folder: Path) -> Path:
    found = sorted(path for path in folder.iterdir() if path.suffix.lower() == ".safetensors")
    if folder / _FILE in found:
        return folder / _FILE
    if len(found) == 1:
        return found[0]
    if found:
        cause = f"{folder} has {listing(path.name for path in found)}. Name one of them"
        raise SettingError(cause, "pretrained")
    raise SettingError(_no_safetensors(folder), "pretrained")


def _no_safetensors(path: Path) -> str:
    return (
        f"{path} holds no safetensors weights, and other kinds are pickles, which can run code. If "
        "you trust them, load them in Python and save the model with its save_pretrained"
    )


def _config(path: Path) -> dict[str, Any]:
    try:
        config = json.loads(decode(path.read_bytes(), path)) if path.exists() else {}
        return dict(config)
    except (OSError, ValueError, TypeError, BciexpError) as error:
        cause = f"{path} is damaged ({cause_of(error)}). Copy or download it again"
        raise SettingError(cause, "pretrained") from None


@lru_cache(16)
def _hashed(file: Path, *_: int) -> str:
    """The file's size and time are arguments only so that a changed file is hashed again."""
    with file.open("rb") as stream:
        return digest(*map(digest, iter(lambda: stream.read(2**24), b"")))
