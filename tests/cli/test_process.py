"""The command as a process of its own: its imports, its streams and its signals."""

import os
import select
import signal
import subprocess
import sys

import pytest

COMMAND = [sys.executable, "-m", "heprefprior"]
COUNT = ["count", "--observed", "4", "--signal", "1", "0.2", "--background", "1", "0.2"]


@pytest.mark.parametrize(
    ("words", "unwanted"),
    [
        (["--help"], {"numpy", "scipy"}),
        (COUNT, {"matplotlib", "uproot", "awkward", "numba", "hist", "scipy.stats"}),
    ],
)
def test_quick_commands_import_only_what_they_need(words, unwanted):
    script = f"import sys, heprefprior.cli as c; assert not c.main({words}); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    loaded = set(done.stdout.splitlines()[-1].split())
    assert "typer" in loaded, done.stderr
    assert not loaded & unwanted


def test_a_terminal_without_unicode_gets_symbols_spelled_out():
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([*COMMAND, *COUNT], env=environment, capture_output=True, check=True)
    assert done.stdout.decode("ascii").startswith("Posterior of sigma\n")


def test_the_files_are_written_though_the_reader_of_the_table_is_gone(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    words = [*COUNT, "--out", str(tmp_path), "--plot-format", "none"]
    done = subprocess.run([*COMMAND, *words], stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr.split()[0]) == (0, "Wrote")
    assert (tmp_path / "result.json").exists()


@pytest.mark.parametrize(("sign", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_terminal_shows_progress_until_a_signal_ends_the_run(sign, status, tmp_path):
    screen, terminal = pytest.importorskip("pty").openpty()
    endless = ["--sampler", "hmc", "--precision", "1e-7", "--max-draws", str(10**10)]
    process = subprocess.Popen(
        [*COMMAND, *COUNT, *endless, "--out", str(tmp_path), "--plot-format", "none"],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "PYTHONIOENCODING": "utf-8"},
        # A shell starts its background jobs deaf to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        shown = b""
        while shown.count(b"%") < 3:  # the bar has been drawn again, so the run is under way
            assert select.select([screen], [], [], 120)[0], shown
            shown += os.read(screen, 4096)
        process.send_signal(sign)
        out, _ = process.communicate(timeout=120)
        while select.select([screen], [], [], 0)[0]:
            shown += os.read(screen, 4096)
    finally:
        process.kill()
        os.close(screen)
        os.close(terminal)
    assert (process.returncode, out) == (status, b"")
    assert b"Traceback" not in shown
    assert shown.rfind(b"\x1b[?25h") > shown.rfind(b"\x1b[?25l"), "the cursor is still hidden"
    assert not list(tmp_path.iterdir())
