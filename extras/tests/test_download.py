import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

import data
from extras.sources import download

CONTENT = b"from,to,cost\n" + b"0,1,2.5\n" * 20_000


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        kind = self.path.split("/")[1]
        if kind == "absent":
            return self.send_error(404)
        if not self.headers["User-Agent"].startswith("stdmae/"):
            return self.send_error(403)
        self.send_response(200)
        if kind != "unsized":
            self.send_header("Content-Length", len(CONTENT))
        self.end_headers()
        self.wfile.write({"cut": CONTENT[:999], "wrong": CONTENT[::-1]}.get(kind, CONTENT))

    def log_message(self, *_):
        pass


@pytest.fixture
def serve(monkeypatch):
    """Point the downloader at a local server alone, which behaves for each source as its name says."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

        def serve(*kinds):
            sources = tuple(
                f"http://127.0.0.1:{server.server_port}/{kind}/{{name}}/{{file}}" for kind in kinds
            )
            monkeypatch.setattr(
                download, "FILES", {"PEMS08.csv": (hashlib.md5(CONTENT).hexdigest(), sources)}
            )

        yield serve
        server.shutdown()


@pytest.mark.parametrize(
    "kind, cause", [("absent", "404"), ("cut", "was cut"), ("wrong", "checksum")]
)
def test_a_failed_source_leaves_nothing_and_the_second_is_tried(serve, tmp_path, kind, cause):
    serve(kind)
    with pytest.raises(data.UserError, match=cause):
        download.download(tmp_path / "PEMS08.csv")
    assert not list(tmp_path.iterdir())
    serve(kind, "good")
    download.download(tmp_path / "PEMS08.csv")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [CONTENT]


def test_only_absent_files_are_fetched(serve, tmp_path):
    (tmp_path / "PEMS08").mkdir()
    np.savez(tmp_path / "PEMS08/PEMS08.npz", data=np.ones((17856, 170, 3), np.uint8))
    for kind in ("unsized", "absent"):  # by the second time, the server is not needed
        serve(kind)
        assert data.load(data.DataArgs("PEMS08", str(tmp_path))).graph.sum() == 2


def test_the_graph_of_metr_la_has_sources_on_two_hosts():
    _, sources = download.FILES["adj_mx_METR-LA.pkl"]
    assert len({source.split("/")[2] for source in sources}) == 2
