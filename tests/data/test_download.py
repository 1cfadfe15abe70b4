"""Downloads, from a TLS server on loopback."""

import hashlib
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import trustme

from bciexp import BciexpError
from bciexp.data import download as downloads
from bciexp.data.archive import File
from bciexp.data.download import RemoteFile, download
from bciexp.datasets import get_dataset
from tests.support import run, spec

CONTENT = b"signal" * 1000


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        fault = self.server.faults.pop(0) if self.server.faults else None
        body = self.server.content(self.path)
        self.send_response(fault if isinstance(fault, int) else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write({"cut": body[:100], "altered": body[::-1]}.get(fault, body))

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.requests, server.faults, server.content = [], [], lambda _: CONTENT
        server.url = f"https://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def remote(server):
    path = Path("data/a.edf")
    return RemoteFile(f"{server.url}/a.edf", path, hashlib.sha256(CONTENT).hexdigest(), File(path))


def test_faults_are_retried(server):
    server.faults = [503, "cut"]
    assert not remote(server).is_intact()
    download([remote(server)])
    assert Path("data/a.edf").read_bytes() == CONTENT
    assert remote(server).is_intact()
    assert len(server.requests) == 3


@pytest.mark.parametrize(("fault", "cause"), [("altered", "checksum"), (404, "status 404")])
def test_a_failed_download_leaves_the_folder_as_it_was(server, monkeypatch, fault, cause):
    monkeypatch.setattr(downloads, "RETRIES", 0)
    Path("data").mkdir()
    Path("data/a.edf").write_bytes(b"old")
    server.faults = [fault]
    with pytest.raises(BciexpError, match=rf"a\.edf.*{cause}"):
        download([remote(server)])
    assert [path.read_bytes() for path in Path("data").iterdir()] == [b"old"]


def test_an_untrusted_certificate_is_refused(server, monkeypatch):
    monkeypatch.setattr(downloads, "RETRIES", 0)
    trustme.CA().cert_pem.write_to_path("ca.pem")
    with pytest.raises(BciexpError, match="certificate is not trusted"):
        download([remote(server)])
    assert not server.requests


def test_fetch_and_check_with_the_published_checksums(server, physionet, cli):
    server.content = lambda path: (physionet / path[1:]).read_bytes()
    fetch = ["datasets", "fetch", "physionet", "--subjects", "1", "--set", f"url={server.url}"]
    assert "6 were downloaded" in cli(*fetch).stdout
    assert cli("datasets", "check", "physionet").returncode == 0
    path = Path("datasets/physionet/S001/S001R08.edf")
    path.write_bytes(path.read_bytes()[:20_000] + b"xx" + path.read_bytes()[20_002:])
    checked = cli("datasets", "check", "physionet")
    assert checked.returncode == 2 and "S001R08.edf differs" in checked.stderr
    assert "1 were downloaded" in cli(*fetch).stdout


def test_a_run_downloads_only_when_it_may(server, physionet):
    server.content = lambda path: (physionet / path[1:]).read_bytes()
    dataset = {"name": "physionet", "subjects": [2], "url": server.url}
    experiment = spec(dataset=dataset, evaluation="within_subject")
    for options in ({"offline": True}, {"data": "elsewhere"}):
        with pytest.raises(BciexpError, match="does not exist"):
            run(experiment, **options)
    assert not server.requests
    assert len(run(experiment).predictions) == 45
    assert len(server.requests) == 3


@pytest.mark.filterwarnings("ignore:::moabb")
def test_moabbs_downloads_check_tls(server, monkeypatch, tmp_path):
    from moabb.datasets import physionet_mi

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(physionet_mi, "BASE_URL", f"{server.url}/files/eegmmidb/1.0.0/")
    dataset = get_dataset("moabb:PhysionetMI", root="data")
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    with monkeypatch.context() as patch:
        patch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "other.pem"))
        with pytest.raises(BciexpError, match="TLS certificate is not trusted"):
            dataset.fetch([1], (), verify=True)
    assert not server.requests
    with pytest.raises(BciexpError, match="cannot read subject 1"):  # the server has no EDF files
        dataset.fetch([1], (), verify=True)
    assert server.requests


def test_a_web_page_does_not_replace_a_file_without_a_checksum(server):
    Path("data").mkdir()
    Path("data/a.edf").write_bytes(b"old")
    file = remote(server)._replace(sha256=None)
    server.content = lambda _: b"\n<!DOCTYPE html><p>Please log in"
    with pytest.raises(BciexpError, match="the server sent a web page"):
        download([file])
    assert [path.read_bytes() for path in Path("data").iterdir()] == [b"old"]
    server.content = lambda _: CONTENT
    download([file])
    assert Path("data/a.edf").read_bytes() == CONTENT
