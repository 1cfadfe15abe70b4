"""Download the files of published datasets, and check the local copies."""

import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from bciexp.data.archive import DamagedFile, File, is_whole_archive
from bciexp.data.formats.mat_file import checked_mat5
from bciexp.errors import DataError
from bciexp.progress import progress_bar

RETRIES = 3
UNTRUSTED = (
    "the server's TLS certificate is not trusted. Behind a proxy that inspects TLS, set "
    "REQUESTS_CA_BUNDLE to its certificate"
)
"""The cause that an error message gives for a TLS failure."""
_log = logging.getLogger("bciexp")


class RemoteFile(NamedTuple):
    """A file that can be downloaded.

    Attributes
    ----------
    path : where to save the download
    sha256 : the published checksum, if there is one
    local_copy : the existing local copy, at ``path`` or elsewhere in the dataset's folder, or None
    """

    url: str
    path: Path
    sha256: str | None
    local_copy: File | None

    def is_intact(self) -> bool:
        """Tell whether the local copy matches the checksum or, without one, looks complete."""
        if self.local_copy is None:
            return False
        try:
            if self.sha256 is None:
                return _looks_complete(self.local_copy)
            return hashlib.sha256(self.local_copy.read()).hexdigest() == self.sha256
        except (DataError, DamagedFile):
            return False


def _looks_complete(file: File) -> bool:
    if file.path.suffix.lower() == ".zip":
        return is_whole_archive(file.path)
    content = file.read()
    if file.suffix == ".mat" and not content.startswith(b"MATLAB 7.3"):
        checked_mat5(content)  # raises DamagedFile. It cannot check version 7.3, which is HDF5.
    return bool(content)


def download(files: Sequence[RemoteFile]) -> None:
    """Download files. Each is moved to its path once complete, so an interruption is harmless."""
    if files:
        _log.info(f"downloading {len(files)} files from {urlsplit(files[0].url).hostname}")
    with progress_bar("Downloading", len(files)) as advance:
        for file in files:
            _download_one(file)
            advance()


class _WebPageError(Exception):
    """A server has sent a page, such as a login form, instead of the file."""


def _download_one(file: RemoteFile) -> None:
    import pooch.core
    import requests

    pooch.get_logger().setLevel("WARNING")
    # `checksum` is None if none is published, and pooch then skips the check.
    checksum = file.sha256 and f"sha256:{file.sha256}"
    try:
        # `Pooch.fetch` would keep an existing file that has no checksum, even if it is damaged.
        pooch.core.stream_download(file.url, file.path, checksum, _fetch, retry_if_failed=RETRIES)
    except _WebPageError:
        cause = f"the server sent a web page. Open {file.url} in a browser, and save the file there"
    except requests.exceptions.SSLError:
        cause = UNTRUSTED
    except requests.HTTPError as error:
        cause = f"the server answered with status {error.response.status_code}"
    except requests.RequestException as error:
        cause = f"the connection failed ({type(error).__name__}). Check the network"
    except ValueError:  # how pooch reports a wrong checksum
        cause = "what the server sent does not match the published checksum"
    except OSError as error:
        cause = f"{error.strerror or error}. Choose another folder with --data"
    else:
        return
    raise DataError(
        f"could not download {file.path} from {urlsplit(file.url).hostname}: {cause}. "
        "Finished files are kept; the same command goes on from here"
    )


def _fetch(url: str, temporary_path: str, pooch_instance: Any) -> None:
    """Download to a temporary file, and refuse a web page before it replaces the local copy.

    The signature is that of a pooch downloader.
    """
    import pooch

    pooch.HTTPDownloader(timeout=30)(url, temporary_path, pooch_instance)
    with Path(temporary_path).open("rb") as stream:
        first_bytes = stream.read(200).lstrip().lower()
    if first_bytes.startswith((b"<!doctype", b"<html")):
        raise _WebPageError
