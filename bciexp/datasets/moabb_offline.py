"""Running MOABB's readers in a folder of our choice, and either offline or with TLS checked.

MOABB has no settings for this. It downloads missing files, disables certificate checks, and asks
Figshare for a file list even when the files exist locally. So `moabb_environment` patches a few
functions while MOABB reads. For that reason, ``pyproject.toml`` limits MOABB's version.
"""

import json
import os
import re
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from bciexp.atomic import replace_file
from bciexp.hashing import digest

_DOWNLOADERS = {"pooch", "data_dl", "download_if_missing"}  # modules and functions that get files
_this_thread = threading.local()


class Offline(BaseException):
    """MOABB tried to connect while offline.

    This is not an `Exception`, because MOABB's downloader would catch that and retry.
    """

    @property
    def wanted_a_file(self) -> bool:
        """True if a downloader tried to connect, and False if MOABB asked for a list of files."""
        for frame, _ in traceback.walk_tb(self.__traceback__):
            module = str(frame.f_globals.get("__name__"))
            if _DOWNLOADERS.intersection([*module.split("."), frame.f_code.co_name]):
                return True
        return False


def data_folder(root: Path | None) -> Path:
    """Choose the folder for MOABB's files: ``root``, or MNE's own, or ``datasets/moabb``.

    Left to itself, MOABB would make a folder and a settings file in the user's home.
    """
    import mne

    in_home = Path.home() / "mne_data"
    default = in_home if in_home.is_dir() else Path("datasets", "moabb")
    return Path(root or mne.get_config("MNE_DATA") or default).expanduser().absolute()


@contextmanager
def moabb_environment(root: Path | None, *, offline: bool) -> Iterator[None]:
    """Let MOABB read from ``root`` inside the block. If ``offline``, it cannot connect anywhere."""
    from unittest.mock import patch

    from moabb.datasets import download
    from requests import Session

    ask_figshare = download.fs_issue_request
    request = Session.request

    def stored_answer(method: str, url: str, *args: Any, **kwargs: Any) -> Any:
        """Save Figshare's responses on disk when online, and replay them when offline."""
        path = data_folder(root) / "figshare-lists" / f"{digest(method, url)}.json"
        if offline:  # without a saved response, the request below raises `Offline`
            with suppress(OSError, ValueError):
                return json.loads(path.read_bytes())
        response = ask_figshare(method, url, *args, **kwargs)
        with suppress(OSError, TypeError):
            replace_file(path, json.dumps(response))
        return response

    def checked_request(session: Session, *args: Any, **kwargs: Any) -> Any:
        """Overrule MOABB's ``verify=False``. All its requests pass through this one method."""
        kwargs["verify"] = kwargs.get("verify") or True  # keeps the path of a CA bundle
        return request(session, *args, **kwargs)

    if not offline:  # a list in MOABB's in-memory cache would not be asked for, and so not saved
        download.fs_get_file_list.cache_clear()
    _install_socket_hook()
    with (
        _environment_variables(root),
        patch.object(download, "fs_issue_request", stored_answer),
        patch.object(Session, "request", checked_request),
        patch.object(_this_thread, "is_offline", offline, create=True),
    ):
        yield


@contextmanager
def _environment_variables(root: Path | None) -> Iterator[None]:
    import mne

    names = ["MNE_DATA"]
    if root:  # also replace MNE's per-dataset paths, which take precedence over MNE_DATA
        names += [key for key in mne.get_config() if re.fullmatch(r"MNE_DATASETS_\w+_PATH", key)]
    changes = dict.fromkeys(names, str(data_folder(root)))
    # MOABB's default provider goes to the network even when the files are here.
    changes["MOABB_DOWNLOAD_PROVIDER"] = os.environ.get("MOABB_DOWNLOAD_PROVIDER", "upstream")
    previous = {name: os.environ[name] for name in changes if name in os.environ}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in changes:
            os.environ.pop(name, None)
        os.environ.update(previous)


@cache  # an audit hook cannot be removed, so it is installed only once
def _install_socket_hook() -> None:
    """Raise `Offline` whenever a thread that is offline looks up a host or connects to one."""

    def refuse(event: str, _: object) -> None:
        connects = event in ("socket.getaddrinfo", "socket.connect")
        if connects and getattr(_this_thread, "is_offline", False):
            raise Offline

    sys.addaudithook(refuse)
