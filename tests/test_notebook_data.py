"""The notebooks' data module, against a local folder and a loopback server."""

import hashlib
import importlib.util
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest

pooch = pytest.importorskip("pooch", reason="needs pooch, from the notebooks extra")
pytest.importorskip("rdata", reason="needs rdata, from the notebooks extra")

CONTENT = b"the right bytes"


@pytest.fixture
def server():
    """Answers each request with `content`, or 404 if that is None, and records its path."""
    state = SimpleNamespace(content=CONTENT, requests=[])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests.append(self.path)
            self.send_response(404 if state.content is None else 200)
            self.end_headers()
            self.wfile.write(state.content or b"")

        def log_message(self, *args):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        thread = threading.Thread(target=http.serve_forever, args=(0.01,))
        thread.start()
        state.url = f"http://127.0.0.1:{http.server_port}/data/"
        yield state
        http.shutdown()
        thread.join()


@pytest.fixture
def cache(tmp_path, monkeypatch):
    folder = tmp_path / "cache"
    monkeypatch.setattr(pooch, "os_cache", lambda project: folder)
    return folder


@pytest.fixture
def example_data(server, cache, monkeypatch):
    """A fresh copy of the module, which downloads from `server` and knows a data set "toy"."""
    path = Path(__file__).resolve().parents[1] / "notebooks" / "example_data.py"
    spec = importlib.util.spec_from_file_location("example_data", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.BASE_URL = server.url
    module.SHA256["toy"] = hashlib.sha256(CONTENT).hexdigest()
    monkeypatch.delenv("PYMC_SURPRISAL_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return module


@pytest.fixture
def folder(example_data, tmp_path, monkeypatch):
    monkeypatch.setenv("PYMC_SURPRISAL_DATA", str(tmp_path))
    return tmp_path


def test_a_file_is_downloaded_once(example_data, server, cache):
    assert example_data.fetch("toy") == example_data.fetch("toy") == cache / "toy.rda"
    assert (cache / "toy.rda").read_bytes() == CONTENT
    assert server.requests == ["/data/toy.rda"]


def test_a_damaged_cache_is_replaced(example_data):
    example_data.fetch("toy").write_bytes(b"damaged")
    assert example_data.fetch("toy").read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("content", "error", "message"), [(b"other", ValueError, "SHA256"), (None, OSError, "404")]
)
def test_a_bad_download_is_refused_and_not_kept(
    example_data, server, cache, content, error, message
):
    server.content = content
    with pytest.raises(error, match=message):
        example_data.fetch("toy")
    assert not list(cache.iterdir())


def test_an_empty_variable_counts_as_unset(example_data, cache, monkeypatch):
    monkeypatch.setenv("PYMC_SURPRISAL_DATA", "")
    assert example_data.fetch("toy") == cache / "toy.rda"


def test_a_local_folder_replaces_the_download(example_data, folder, server):
    (folder / "toy.rda").write_bytes(CONTENT)
    assert example_data.fetch("toy") == folder / "toy.rda"
    assert not server.requests


def test_a_wrong_local_file_is_refused_and_left_alone(example_data, folder, server):
    (folder / "toy.rda").write_bytes(b"other")
    with pytest.raises(ValueError, match="SHA256"):
        example_data.fetch("toy")
    assert (folder / "toy.rda").read_bytes() == b"other"
    assert not server.requests


def test_a_missing_local_file_is_not_downloaded(example_data, folder, server):
    with pytest.raises(FileNotFoundError, match="unset PYMC_SURPRISAL_DATA"):
        example_data.fetch("toy")
    assert not server.requests


def test_an_unknown_name_lists_the_known_ones(example_data):
    with pytest.raises(ValueError, match="oldfaithful"):
        example_data.fetch("faithful")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "rows", "column", "kind"),
    [
        ("cricket_batting", 3968, "Innings", "i"),
        ("fr_mortality", 31648, "Mortality", "f"),
        ("oldfaithful", 2097, "time", "M"),
        ("nyc_taxi", 10320, "timestamp", "M"),
    ],
)
def test_the_real_files_load_silently(example_data, shared, monkeypatch, name, rows, column, kind):
    monkeypatch.setenv("PYMC_SURPRISAL_DATA", str(shared / "data"))
    frame = example_data.load(name)
    assert len(frame) == rows
    assert frame[column].dtype.kind == kind
