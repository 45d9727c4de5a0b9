"""Downloads, from a server on this machine's loopback address only."""

import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import jaxepi
from jaxepi.data import datasets

BODY = b"0 4\n1 5\n"
FILE = datasets.Published("a/b", "c0ffee", "some folder/x.txt", hashlib.sha256(BODY).hexdigest())


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.asked.append(self.path)
        if server.stalled:
            server.done.wait(10)
            return
        self.send_response(server.status)
        self.send_header("Content-Length", str(len(server.body) + server.lost))
        self.end_headers()
        self.wfile.write(server.body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        vars(server).update(asked=[], status=200, body=BODY, lost=0, stalled=False)
        server.done, server.cache = threading.Event(), tmp_path / "cache"
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("JAXEPI_DOWNLOADS", str(server.cache))
        monkeypatch.delenv("JAXEPI_DATA", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.done.set()
        server.shutdown()


def test_a_file_is_downloaded_once_from_its_pinned_address(server):
    assert datasets.fetch(FILE).read_bytes() == datasets.fetch(FILE).read_bytes() == BODY
    assert server.asked == ["/a/b/c0ffee/some%20folder/x.txt"]


def test_a_damaged_copy_in_the_cache_is_downloaded_again(server):
    datasets.fetch(FILE).write_bytes(b"0 4")
    assert datasets.fetch(FILE).read_bytes() == BODY


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (dict(status=404), "answered 404"),
        (dict(body=b"<html>Sign in</html>"), "wrong checksum"),
        (dict(lost=5), "connection failed"),
        (dict(stalled=True), "did not answer in time"),
    ],
)
def test_a_failure_says_what_to_do_and_keeps_nothing(server, monkeypatch, fault, cause):
    vars(server).update(fault)
    if server.stalled:
        monkeypatch.setattr(datasets, "_TIMEOUT_SECONDS", 0.1)
    with pytest.raises(jaxepi.InputError, match=cause) as error:
        datasets.fetch(FILE)
    assert f"save {FILE.url} in a folder, and set JAXEPI_DATA" in str(error.value)
    assert list(server.cache.iterdir()) == []


def test_a_refused_connection_says_what_to_do(server, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(jaxepi.InputError, match=r"connection failed\. Check your network"):
            datasets.fetch(FILE)


def test_a_cache_that_cannot_be_written_names_the_variable(server):
    server.cache.write_text("a file is in the way")
    with pytest.raises(jaxepi.InputError, match="Set JAXEPI_DOWNLOADS"):
        datasets.fetch(FILE)


def test_the_users_folder_comes_first_and_is_checked_too(server, monkeypatch, tmp_path):
    monkeypatch.setenv("JAXEPI_DATA", str(tmp_path))
    (own := tmp_path / "x.txt").write_bytes(BODY)
    assert datasets.fetch(FILE) == own
    own.write_bytes(b"changed")
    with pytest.raises(jaxepi.InputError, match=r"wrong checksum.*Replace it"):
        datasets.fetch(FILE)
    assert (server.asked, own.read_bytes()) == ([], b"changed")


def test_a_data_set_comes_through_a_download(server, shared_data, cli):
    server.body = (shared_data / "upstream" / "ebola_kikwit_1995.RData").read_bytes()
    outcome = cli("read ebola_kikwit_1995 --column deaths")
    assert (outcome.status, "total 236" in outcome.out) == (0, True)
    assert server.asked[0].endswith("/data/ebola_kikwit_1995.RData")
