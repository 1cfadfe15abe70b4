"""Finding pretrained weights in a local folder, in the Hugging Face cache, or on the Hub.

Only ``config.json``, the model card and a safetensors file are read, so nothing is unpickled.
`bciexp.neural.pretrained` loads the weights into a model.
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

_WEIGHTS = "model.safetensors"
_CONFIG = "config.json"
_MODEL_CARD = "README.md"
_HASH_BLOCK_BYTES = 2**24
_HUB_ID = re.compile(r"(?P<repository>\w[\w.-]*/\w[\w.-]*)(?:@(?P<revision>[\w./-]+))?")


class WeightFiles(NamedTuple):
    """The local files of a pretrained model."""

    file: Path  # in the safetensors format
    config: dict[str, Any]  # the arguments that the model was made with
    card: str  # the text of its model card, if it has one

    def content_hash(self) -> str:
        """Hash the weights and their config."""
        status = self.file.stat()
        return digest(_file_hash(self.file, status.st_size, status.st_mtime_ns), self.config)


def find_weights(name: str) -> WeightFiles:
    """Find the weights that a folder, a file or a hub id names.

    A hub id, with an optional ``@REVISION``, is downloaded once unless bciexp runs offline.
    """
    path = Path(name).expanduser()
    if not path.exists():
        hub_id = _HUB_ID.fullmatch(name)
        # A mistyped path such as `weights/eegnte` looks like a hub id. If its parent folder exists,
        # report the typo rather than fetch a stranger's weights.
        if not hub_id or path.parent.is_dir():
            advice = "Give a folder, or a hub id such as braindecode/cbramod-pretrained"
            raise SettingError(f"{name} does not exist. {advice}", "pretrained")
        path = _from_hub(hub_id["repository"], hub_id["revision"])
    file = _weights_in(path) if path.is_dir() else path
    if file.suffix.lower() != ".safetensors":
        raise _no_safetensors_error(file)
    card = ""
    with suppress(OSError, BciexpError):
        card = decode((file.parent / _MODEL_CARD).read_bytes(), _MODEL_CARD)
    return WeightFiles(file, _read_config(file.parent / _CONFIG), card)


@contextmanager
def hub_as_allowed() -> Iterator[None]:
    """Force the Hub client offline if bciexp runs offline. Some models download their own files."""
    from huggingface_hub import constants

    was_offline = constants.HF_HUB_OFFLINE
    constants.HF_HUB_OFFLINE = was_offline or run_context().offline
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE = was_offline


def _from_hub(repository: str, revision: str | None) -> Path:
    """Return the weights file in the Hub's cache, after downloading it if necessary."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache
    from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError

    cached = try_to_load_from_cache(repository, _WEIGHTS, revision=revision)
    if isinstance(cached, str):
        return Path(cached)
    if run_context().offline:
        raise SettingError(
            f"{repository} is no folder and has not been downloaded, and with --offline, --data or "
            f"--dry-run nothing is. Download it first: hf download {repository}",
            "pretrained",
        )
    try:
        # The weights come last, so that finding them cached means that the download is complete.
        for name in (_CONFIG, _MODEL_CARD):
            try:
                hf_hub_download(repository, name, revision=revision)
            except LocalEntryNotFoundError:  # no connection; the next clause would hide it
                raise
            except EntryNotFoundError:  # both files are optional
                continue
        return Path(hf_hub_download(repository, _WEIGHTS, revision=revision))
    except Exception as error:  # the Hub client raises many unrelated error types
        raise SettingError(
            f"{repository} is no folder, and its {_WEIGHTS} cannot be downloaded "
            f"({cause_of(error)}). Check the id, or download its files and give their folder",
            "pretrained",
        ) from None


def _weights_in(folder: Path) -> Path:
    """Return the folder's ``model.safetensors``, or else its only safetensors file."""
    files = sorted(path for path in folder.iterdir() if path.suffix.lower() == ".safetensors")
    if folder / _WEIGHTS in files:
        return folder / _WEIGHTS
    if not files:
        raise _no_safetensors_error(folder)
    if len(files) > 1:
        cause = f"{folder} has {listing(path.name for path in files)}. Name one of them"
        raise SettingError(cause, "pretrained")
    return files[0]


def _no_safetensors_error(path: Path) -> SettingError:
    return SettingError(
        f"{path} holds no safetensors weights, and other kinds are pickles, which can run code. If "
        "you trust them, load them in Python and save the model with its save_pretrained",
        "pretrained",
    )


def _read_config(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(decode(path.read_bytes(), path))) if path.exists() else {}
    except (OSError, ValueError, TypeError, BciexpError) as error:
        cause = f"{path} is damaged ({cause_of(error)}). Copy or download it again"
        raise SettingError(cause, "pretrained") from None


@lru_cache(16)
def _file_hash(file: Path, size: int, modified_ns: int) -> str:
    """Hash a file. ``size`` and ``modified_ns`` make `lru_cache` notice a changed file."""
    block_hashes = []
    with file.open("rb") as stream:
        while block := stream.read(_HASH_BLOCK_BYTES):
            block_hashes.append(digest(block))
    return digest(*block_hashes)
