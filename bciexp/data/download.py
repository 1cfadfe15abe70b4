"""Verified downloads."""

import hashlib
import logging
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from bciexp.atomic import abandoned_drafts, draft_in, remove_all
from bciexp.data.archive import File, is_whole_archive, most_unpacked
from bciexp.data.mat_layout import validated
from bciexp.errors import DataError
from bciexp.progress import progress_bar

RETRIES = 3
UNTRUSTED = (
    "the server's TLS certificate is not trusted. Behind a proxy that inspects TLS, set "
    "REQUESTS_CA_BUNDLE to its certificate"
)
_TIMEOUT_S = 30
_log = logging.getLogger("bciexp")


class RemoteFile(NamedTuple):
    """A file on a server, the place for it here, any published checksum, and any copy found."""

    url: str
    path: Path
    sha256: str | None
    here: File | None

    def is_intact(self) -> bool:
        """Whether the file is here, with the published checksum or else with a whole structure."""
        if self.here is None:
            return False
        try:
            if self.sha256 is None:
                return _is_whole(self.here)
            return hashlib.sha256(self.here.read()).hexdigest() == self.sha256
        except DataError:
            return False


def _is_whole(file: File) -> bool:
    if file.path.suffix.lower() == ".zip":
        return is_whole_archive(file.path)
    content = file.read()
    if file.suffix == ".mat" and not content.startswith(b"MATLAB 7.3"):
        try:
            validated(content, most_unpacked())
        except (ValueError, struct.error, zlib.error):
            return False
    return bool(content)


def download(files: Sequence[RemoteFile]) -> None:
    """Fetch files. Each takes its place only once it is whole, so a break loses nothing."""
    if files:
        _log.info(f"downloading {len(files)} files from {urlsplit(files[0].url).hostname}")
    with progress_bar("Downloading", len(files)) as advance:
        for file in files:
            _download_one(file)
            advance()


def _download_one(file: RemoteFile) -> None:
    import pooch
    import requests

    pooch.get_logger().setLevel("WARNING")
    # Without a checksum, pooch would take a damaged file of the final name for the download.
    fresh = draft_in(file.path.parent)
    remove_all(abandoned_drafts(file.path.parent))
    fetcher = pooch.create(
        file.path.parent,
        base_url="",
        registry={fresh.name: file.sha256 and f"sha256:{file.sha256}"},
        urls={fresh.name: file.url},
        retry_if_failed=RETRIES,
    )
    try:
        fetcher.fetch(fresh.name, downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_S))
    except requests.exceptions.SSLError:
        cause = UNTRUSTED
    except requests.HTTPError as error:
        cause = f"the server answered with status {error.response.status_code}"
    except requests.RequestException as error:
        cause = f"the connection failed ({type(error).__name__}). Check the network"
    except ValueError:
        cause = "what the server sent does not match the published checksum"
    except OSError as error:
        cause = f"{error.strerror or error}. Choose another folder with --data"
    else:
        with fresh.open("rb") as stream:
            start = stream.read(200).lstrip().lower()
        if not start.startswith((b"<!doctype", b"<html")):
            fresh.replace(file.path)
            return
        fresh.unlink()
        cause = f"the server sent a web page. Open {file.url} in a browser, and save the file there"
    raise DataError(
        f"could not download {file.path} from {urlsplit(file.url).hostname}: {cause}. "
        "Finished files are kept; the same command goes on from here"
    )
