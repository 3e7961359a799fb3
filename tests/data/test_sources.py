"""Downloading, from a server on loopback that offers a made-up file."""

import hashlib
import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pooch
import pytest

from envepi.data import _sources

CONTENT = b"day,deaths\n1,2\n"


@pytest.fixture
def point_at(monkeypatch, tmp_path):
    monkeypatch.delenv("ENVEPI_DATA", raising=False)
    monkeypatch.setattr(_sources, "_WAITS", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")

    def point(port):
        files = {"a.csv": hashlib.sha256(CONTENT).hexdigest()}
        source = _sources.Source(f"http://127.0.0.1:{port}/", files)
        monkeypatch.setattr(_sources, "SOURCES", {"toy": source})

    return point


@pytest.fixture
def failures():
    """What the server answers before it serves the file: statuses, or "cut" for half of it."""
    return []


@pytest.fixture
def served(point_at, failures, tmp_path):
    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            if not failures:
                super().do_GET()
            elif (failure := failures.pop(0)) == "cut":
                self.send_head().close()
                self.wfile.write(CONTENT[:5])
            else:
                self.send_error(failure)

    file = tmp_path / "site" / "a.csv"
    file.parent.mkdir()
    file.write_bytes(CONTENT)
    handler = partial(Handler, directory=file.parent)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        point_at(server.server_port)
        yield file
        server.shutdown()


@pytest.fixture
def offline(point_at):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        point_at(unanswered.getsockname()[1])
        yield


def test_a_file_is_downloaded_once_with_a_progress_bar(served, capsys):
    assert (_sources.fetch("toy") / "a.csv").read_bytes() == CONTENT
    assert "100%" in capsys.readouterr().err
    served.unlink()
    assert (_sources.fetch("toy") / "a.csv").read_bytes() == CONTENT


def test_a_damaged_cache_is_replaced(served):
    (_sources.fetch("toy") / "a.csv").write_bytes(b"day")
    assert (_sources.fetch("toy") / "a.csv").read_bytes() == CONTENT


def test_a_wrong_file_is_not_kept(served, tmp_path):
    served.write_bytes(b"Please log in")
    with pytest.raises(ValueError, match="wrong checksum"):
        _sources.fetch("toy")
    assert not list((tmp_path / "cache" / "toy").iterdir())


def test_a_failure_that_may_pass_is_tried_again(served, failures):
    failures += [503, "cut"]
    assert (_sources.fetch("toy") / "a.csv").read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("status", "words", "attempts"), [(404, "404 Not Found", 1), (429, "429 Too Many", 3)]
)
def test_the_error_gives_the_http_status(served, failures, status, words, attempts):
    failures += [status] * 10
    with pytest.raises(ConnectionError, match=f"HTTP {words}"):
        _sources.fetch("toy")
    assert len(failures) == 10 - attempts


def test_offline_the_error_says_what_to_do(offline):
    with pytest.raises(ConnectionError, match=r"offline, fetch a\.csv.*ENVEPI_DATA"):
        _sources.fetch("toy")


def test_a_local_folder_is_used_and_checked(offline, monkeypatch, tmp_path):
    monkeypatch.setenv("ENVEPI_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"has no a\.csv"):
        _sources.fetch("toy")
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "a.csv").write_bytes(b"day")
    with pytest.raises(ValueError, match="checksum"):
        _sources.fetch("toy")
    (tmp_path / "toy" / "a.csv").write_bytes(CONTENT)
    assert _sources.fetch("toy") == tmp_path / "toy"
