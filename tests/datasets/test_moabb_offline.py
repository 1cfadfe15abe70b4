"""Each part of MOABB that bciexp replaces while it reads. A new MOABB version may move any of them.

That MOABB checks certificates is tested with the other downloads, in tests/data/test_fetch.py.
"""

import os
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import requests

from bciexp import BciexpError
from bciexp.datasets import get_dataset
from bciexp.datasets.moabb_offline import Offline, moabb_environment

pytestmark = pytest.mark.filterwarnings("ignore:::moabb", "ignore:::mne")
DATA = Path("data")


@pytest.fixture
def download(tmp_path, monkeypatch):
    """MOABB's module of downloaders, with a home folder of its own."""
    from moabb.datasets import download

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    DATA.mkdir()
    return download


@pytest.fixture
def url():
    """A loopback port that nothing may connect to."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        yield f"http://127.0.0.1:{server.getsockname()[1]}/a.mat"
        with pytest.raises(BlockingIOError):
            server.accept()


def test_moabbs_downloader_is_stopped_and_recognised(download, url):
    with pytest.raises(Offline) as stopped, moabb_environment(DATA, offline=True):
        download.data_dl(url, "TEST")
    assert stopped.value.wanted_a_file


def test_any_other_request_is_stopped_and_told_from_a_download(download, url):
    with pytest.raises(Offline) as stopped, moabb_environment(DATA, offline=True):
        download.fs_issue_request("GET", url, headers={})
    assert not stopped.value.wanted_a_file


def test_only_the_reading_thread_is_offline(download):
    with moabb_environment(DATA, offline=True), ThreadPoolExecutor(1) as other_thread:
        assert other_thread.submit(socket.getaddrinfo, "127.0.0.1", 0).result()
    assert socket.getaddrinfo("127.0.0.1", 0)


def test_moabb_is_left_as_it_was_even_after_an_error(download):
    before = download.fs_issue_request, requests.Session.request, dict(os.environ)
    with pytest.raises(KeyError), moabb_environment(DATA, offline=False):
        assert os.environ["MNE_DATA"] == str(DATA.absolute())
        raise KeyError
    assert (download.fs_issue_request, requests.Session.request, dict(os.environ)) == before


def test_a_moabb_name_without_its_prefix_gets_a_hint():
    with pytest.raises(BciexpError, match="Did you mean 'moabb:BNCI2014_001'"):
        get_dataset("bnci2014-001")
