"""Verified downloads."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from bciexp.errors import DataError
from bciexp.progress import progress_bar

RETRIES = 3
_TIMEOUT_S = 30


class RemoteFile(NamedTuple):
    """A file on a server, the place for it here, and its published checksum."""

    url: str
    path: Path
    sha256: str

    def is_intact(self) -> bool:
        """Whether the file is here and has the published checksum."""
        if not self.path.is_file():
            return False
        with self.path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest() == self.sha256


def download(files: Sequence[RemoteFile]) -> int:
    """Fetch the files that are missing or damaged, and return how many those were.

    A file takes its place only once its checksum matches, so a broken download loses nothing.
    """
    wanted = [file for file in files if not file.is_intact()]
    with progress_bar("Downloading", len(wanted)) as advance:
        for file in wanted:
            _download_one(file)
            advance()
    return len(wanted)


def _download_one(file: RemoteFile) -> None:
    import pooch
    import requests

    pooch.get_logger().setLevel("WARNING")
    fetcher = pooch.create(
        file.path.parent,
        base_url="",
        registry={file.path.name: f"sha256:{file.sha256}"},
        urls={file.path.name: file.url},
        retry_if_failed=RETRIES,
    )
    try:
        fetcher.fetch(file.path.name, downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_S))
    except requests.exceptions.SSLError:
        cause = (
            "the server's TLS certificate is not trusted. Behind a proxy that inspects TLS, "
            "set REQUESTS_CA_BUNDLE to its certificate"
        )
    except requests.HTTPError as error:
        cause = f"the server answered with status {error.response.status_code}"
    except requests.RequestException as error:
        cause = f"the connection failed ({type(error).__name__}). Check the network"
    except ValueError:
        cause = "what the server sent does not match the published checksum"
    except OSError as error:
        cause = f"{error.strerror or error}. Choose another folder with --data"
    else:
        return
    raise DataError(
        f"could not download {file.path} from {urlsplit(file.url).hostname}: {cause}. "
        "Finished files are kept; the same command goes on from here"
    )
