"""Running MOABB's readers in a folder of our choice, and offline or with TLS checked."""

import json
import os
import re
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from bciexp.atomic import replace_file
from bciexp.hashing import digest

_DOWNLOADERS = ("pooch", "data_dl", "download_if_missing")
_state = threading.local()


class Offline(BaseException):
    """MOABB tried to connect. It is no `Exception`, which its downloader would catch and retry."""

    @property
    def wanted_a_file(self) -> bool:
        """If not, MOABB asked for something else, such as the list of a dataset's files."""
        frames = traceback.walk_tb(self.__traceback__)
        places = (f"{own.f_globals.get('__name__')}.{own.f_code.co_name}" for own, _ in frames)
        return any(word in _DOWNLOADERS for place in places for word in place.split("."))


def data_folder(root: Path | None) -> Path:
    """Left to itself, MOABB would make a folder and a settings file in the user's home."""
    import mne

    usual = Path.home() / "mne_data"
    default = usual if usual.is_dir() else Path("datasets", "moabb")
    return Path(root or mne.get_config("MNE_DATA") or default).expanduser().absolute()


@contextmanager
def moabb_environment(root: Path | None, offline: bool) -> Iterator[None]:
    """MOABB has no switch against downloads, so this thread's connections are refused."""
    import mne
    from moabb.datasets import download

    # A setting for one dataset would override MNE_DATA, and with it the root that was asked for.
    own = [key for key in mne.get_config() if re.fullmatch(r"MNE_DATASETS_\w+_PATH", key)]
    folder = data_folder(root)
    changes = dict.fromkeys(["MNE_DATA", *own] if root else ["MNE_DATA"], str(folder))
    # Its default provider goes to the network even when the files are here.
    changes["MOABB_DOWNLOAD_PROVIDER"] = os.environ.get("MOABB_DOWNLOAD_PROVIDER", "upstream")
    before, ask = dict(os.environ), download.fs_issue_request
    os.environ.update(changes)
    _watch_sockets()
    _state.is_offline = offline
    download.fs_issue_request = partial(_figshare_answer, ask, folder, offline)
    if not offline:  # an answer that MOABB remembers would not be kept
        getattr(download.fs_get_file_list, "cache_clear", lambda: None)()
    try:
        with _checking_tls():
            yield
    finally:
        _state.is_offline, download.fs_issue_request = False, ask
        for name in changes:
            os.environ.pop(name, None)
            os.environ.update({name: before[name]} if name in before else {})


@contextmanager
def _checking_tls() -> Iterator[None]:
    """MOABB passes ``verify=False`` from several places, and all end in this method of requests."""
    from requests import Session

    request = Session.request

    def checked(session: Session, *arguments: Any, **named: Any) -> Any:
        named["verify"] = named.get("verify") or True
        return request(session, *arguments, **named)

    Session.request = checked  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        Session.request = request  # type: ignore[method-assign]


def _figshare_answer(
    ask: Any, folder: Path, offline: bool, method: str, url: str, *more: Any, **named: Any
) -> Any:
    """MOABB asks Figshare for a dataset's files at every reading, so the last answer is kept."""
    path = folder / "figshare-lists" / f"{digest(method, url)}.json"
    if offline:
        with suppress(OSError, ValueError):
            return json.loads(path.read_bytes())
    answer = ask(method, url, *more, **named)
    with suppress(OSError, TypeError):
        replace_file(path, json.dumps(answer))
    return answer


@cache
def _watch_sockets() -> None:
    def refuse(event: str, _: object) -> None:
        connects = event in ("socket.getaddrinfo", "socket.connect")
        if connects and getattr(_state, "is_offline", False):
            raise Offline

    sys.addaudithook(refuse)
