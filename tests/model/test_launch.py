"""The vector type of the kernel, and how its entry points are compiled and cached."""

import os
import pty
import subprocess
import sys

import numpy as np
import pytest

from heprefprior.model.compiled.lanes import WIDTH, exp_and_expm1, log, rows
from heprefprior.model.compiled.launch import Launcher, in_parallel


def elementary(given, found, share):
    for column in range(share.first, share.last, WIDTH):
        x, y = rows(given, 0, column), rows(found, 0, column)
        y[0], y[1] = exp_and_expm1(x[0])
        y[2] = log(x[1])


def test_exp_and_log_are_right_to_rounding():
    rng = np.random.default_rng(0)
    x = rng.choice([-1, 1], 4096) * 10 ** rng.uniform(-12, 2.8, 4096)
    given, found = np.array([x, np.exp(x)]), np.empty((3, x.size))
    Launcher(elementary, [1])(given, found, columns=x.size, terms=1e6)
    np.testing.assert_allclose(found, [np.exp(x), np.expm1(x), np.log(given[1])], rtol=1e-15)


def test_an_error_in_one_task_reaches_the_caller(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    assert in_parallel(abs, [-1, -2, 3, -4]) == [1, 2, 3, 4]
    with pytest.raises(ZeroDivisionError):
        in_parallel(lambda x: 1 / x, [1, 2, 0, 4])


MODULE = """
def fill(found, share):
    found[share.first : share.last] = 7.0
"""
PROGRAM = """
import numpy, heprefprior_entry
from heprefprior.model.compiled.launch import Launcher
found = numpy.zeros(16)
Launcher(heprefprior_entry.fill, [1])(found, columns=16, terms=1)
assert found.sum() == 112
"""


def terminal_output(folder, cache):
    """Of a process whose module cannot be cached beside itself, as in a read-only installation."""
    if not (module := folder / "heprefprior_entry.py").exists():
        module.write_text(MODULE)
    (folder / "__pycache__").write_text("a file in the folder's place")
    environment = {**os.environ, "XDG_CACHE_HOME": str(cache), "NUMBA_CACHE_DIR": ""}
    ours, theirs = pty.openpty()
    subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=folder, env=environment, stderr=theirs, check=True
    )
    os.write(theirs, b"end")
    output = os.read(ours, 1000).decode()
    os.close(ours)
    os.close(theirs)
    return output


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is set as on Linux")
def test_a_read_only_installation_compiles_once_and_says_so(tmp_path):
    assert terminal_output(tmp_path, tmp_path / "cache").startswith("Compiling")
    assert terminal_output(tmp_path, tmp_path / "cache") == "end"
    # With nowhere at all to write, it still runs.
    assert terminal_output(tmp_path, tmp_path / "__pycache__").startswith("Compiling")
