"""Damaged, oddly named and remote ROOT files."""

import random
import re
import shutil
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

import heprefprior as hrp
from heprefprior.readers.io import histograms, root_file
from tests.readers.analysis import made

RNG = np.random.default_rng(0)
VALUES = RNG.uniform(1, 2, 2000)
EVENTS = {"x": RNG.random(20_000)}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    made.root_file(folder / "histogram.root", s=made.weighted(VALUES))
    made.tree_file(folder / "ttree.root", T=EVENTS, basket=5000)
    made.tree_file(folder / "rntuple.root", T=EVENTS, basket=5000, rntuple=True)
    return folder


def read(path, kind="histogram"):
    """The yields, after checking that they are those that were written."""
    if kind == "histogram":
        model, wanted = hrp.read_templates(path, signal="s", blind=True), VALUES
    else:
        model = hrp.read_ntuples(signal=path, weight="x", blind=True, chunk_size=5000)
        wanted = [EVENTS["x"].sum()]
    np.testing.assert_allclose(model.expected(1), wanted)
    return model


@pytest.mark.parametrize("kind", ["histogram", "ttree", "rntuple"])
def test_a_file_cut_off_anywhere_is_refused_by_name(files, tmp_path, kind):
    whole, path = (files / f"{kind}.root").read_bytes(), tmp_path / "cut.root"
    for size in (0, 3, 4, 60, 300, 1000, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(hrp.InputError, match=r"cut\.root"):
            read(path, kind)


@pytest.mark.parametrize("kind", ["histogram", "ttree"])
def test_a_damaged_file_gives_the_right_numbers_or_an_error(files, tmp_path, kind):
    whole, path = (files / f"{kind}.root").read_bytes(), tmp_path / "damaged.root"
    rng, refused = random.Random(0), 0
    for _ in range(25):
        start = rng.randrange(len(whole) - 64)
        path.write_bytes(whole[:start] + rng.randbytes(64) + whole[start + 64 :])
        try:
            read(path, kind)
        except hrp.InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is not a ROOT file: it is empty"),
        (b"<html>Please log in</html>", "is not a ROOT file"),
        (b"rootless " * 100, "x.root"),
        (None, "cannot read"),
    ],
)
def test_what_is_no_root_file_is_refused(tmp_path, content, message):
    path = tmp_path / "x.root"
    path.mkdir() if content is None else path.write_bytes(content)
    with pytest.raises(hrp.InputError, match=message):
        read(path)


@pytest.mark.parametrize("name", ["a b [1].root", "12:30.root", "a::b.root", "σ%20#?.ROOT.1", "x"])
def test_no_character_of_a_file_name_is_syntax(files, tmp_path, name):
    assert read(shutil.copy(files / "histogram.root", tmp_path / name)).size == VALUES.size


def test_urls_of_other_kinds_and_their_globs_are_read(files, tmp_path):
    archive = shutil.make_archive(tmp_path / "all", "zip", files)
    urls = (f"file://{files}/histogram.root", f"file://{files}/h*.root")
    for url in (*urls, f"zip://histogram.root::{archive}"):
        assert len(read(url).inputs) == 1
    with pytest.raises(hrp.InputError, match=r"cannot read nosuch://x\.root"):
        read("nosuch://x.root")


def test_a_large_file_is_recorded_by_its_index(files, monkeypatch):
    monkeypatch.setattr(root_file, "MAX_HASHED_BYTES", 10)
    sums = [read(files / f"{kind}.root", kind).inputs[0].checksum for kind in ("ttree", "rntuple")]
    assert len(set(sums)) == 2
    assert all(re.fullmatch("root-index:[0-9a-f]{64}", checksum) for checksum in sums)


def test_past_the_limits_on_files_and_cells_the_input_is_refused(files, monkeypatch):
    monkeypatch.setattr(root_file, "MAX_FILES", 2)
    monkeypatch.setattr(histograms, "MAX_CELLS", 1999)
    with pytest.raises(hrp.InputError, match="matches 3 files; the limit is 2"):
        read(files / "*.root")
    with pytest.raises(hrp.InputError, match="has 2,000 bins; the limit is 1,999"):
        read(files / "histogram.root")


class Handler(BaseHTTPRequestHandler):
    """Serves a folder. After `server.answers` answers, it breaks off each one halfway."""

    def do_GET(self):
        path = Path(self.server.folder, self.path.lstrip("/"))
        if not path.exists():
            return self.send_error(404)
        body = whole = path.read_bytes()
        part = self.server.ranges and re.fullmatch(
            r"bytes=(\d+)-(\d+)", self.headers["Range"] or ""
        )
        self.send_response(206 if part else 200)
        if part:
            body = whole[int(part[1]) : int(part[2]) + 1]
            last = int(part[1]) + len(body) - 1
            self.send_header("Content-Range", f"bytes {part[1]}-{last}/{len(whole)}")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.server.answers -= 1
            self.wfile.write(body if self.server.answers >= 0 else body[: len(body) // 2])
        return None

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def server(files, monkeypatch):
    pytest.importorskip("aiohttp")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.folder, running.ranges, running.answers = files, True, 1000
        running.url = f"http://127.0.0.1:{running.server_port}"
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


@pytest.mark.parametrize("ranges", [True, False], ids=["in parts", "whole"])
@pytest.mark.parametrize("kind", ["histogram", "ttree", "rntuple"])
def test_a_remote_file_is_read_and_a_connection_dropped_at_any_point_is_an_error(
    server, kind, ranges
):
    server.ranges, url = ranges, f"{server.url}/{kind}.root"
    assert read(url, kind).inputs[0].name == url
    for answers in range(1000 - server.answers):
        server.answers = answers
        with pytest.raises(hrp.InputError, match=f"cannot read .*{re.escape(url)}"):
            read(url, kind)


def test_a_remote_file_that_is_absent_or_a_web_page_is_named(server, tmp_path):
    server.folder = tmp_path
    (tmp_path / "login.root").write_text("<html>Please log in</html>")
    with pytest.raises(hrp.InputError, match=r"absent\.root"):
        read(f"{server.url}/absent.root")
    with pytest.raises(hrp.InputError, match=r"login\.root is not a ROOT file"):
        read(f"{server.url}/login.root")


WITHOUT_EXTRAS = """
import sys
sys.modules.update(aiohttp=None, distributed=None)
import heprefprior as hrp
for source, options in ((sys.argv[1], {}), (sys.argv[2], {"scheduler": sys.argv[1]})):
    try:
        hrp.read_ntuples(signal=source, blind=True, **options)
    except hrp.HepRefPriorError as error:
        print(error)
"""


def test_a_missing_extra_is_an_error_that_says_what_to_install(server, files):
    command = [sys.executable, "-c", WITHOUT_EXTRAS, f"{server.url}/a.root", files / "ttree.root"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert re.findall(r'pip install "heprefprior\[(\w+)\]"', printed) == ["http", "dask"]


@pytest.mark.parametrize("url", ["http://{}/a.root", "http://{}/*.root", "ftp://{}/a.root"])
def test_a_server_that_does_not_answer_is_an_error(monkeypatch, url):
    pytest.importorskip("aiohttp")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(root_file, "ANSWER_SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(hrp.InputError, match=f"{address}.*the server does not answer"):
            read(url.format(address))


def test_a_server_that_falls_silent_at_any_point_is_an_error(server, monkeypatch):
    url, released = f"{server.url}/ttree.root", threading.Event()
    read(url, "ttree")
    needed, answer = 1000 - server.answers, Handler.do_GET
    monkeypatch.setattr(root_file, "ANSWER_SECONDS", 0.4)
    monkeypatch.setattr(
        Handler, "do_GET", lambda self: answer(self) if server.answers else released.wait(20)
    )
    for server.answers in (1, needed - 1):
        with pytest.raises(hrp.InputError, match="the server does not answer"):
            read(url, "ttree")
    released.set()


def test_the_output_of_a_fit_is_refused_with_a_pointer_to_the_datacard(tmp_path):
    path = tmp_path / "fitDiagnosticsTest.root"
    made.root_file(path, **{"shapes_prefit/sr/sig": made.weighted(VALUES)})
    with pytest.raises(hrp.InputError, match=r"FitDiagnostics.*Give the datacard"):
        hrp.load(path)
    with pytest.raises(hrp.InputError, match=r"FitDiagnostics.*Give the datacard"):
        hrp.read_templates(path, signal="shapes_prefit/sr/sig", blind=True)
    assert "Give the datacard" in hrp.inspect(path).refusal
