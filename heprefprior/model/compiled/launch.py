"""Compiling the kernel's entry points once, and running them on all cores.

Every column is computed on its own, so a result does not depend on how many threads share them.
"""

import hashlib
import inspect
import itertools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import cache
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numba
import numpy as np
from numba.core import event

from heprefprior._stopwatch import stopped
from heprefprior._threads import threads
from heprefprior._types import Array, Indices
from heprefprior.model.compiled.lanes import WIDTH

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_Jobs: TypeAlias = "SimpleQueue[tuple[Future[None], Callable[[], None]]]"

_sharing = threading.local()
_CACHE_LINE = 8  # doubles
# Waking a thread takes about as long as this many of the kernel's terms, for one column each.
_LEAST_SHARE = 400_000


@cache
def _compiled(function: Callable[..., None]) -> Any:
    # numba renews its cache when the function's own file changes, but not for those that it calls.
    beside = (f for f in function.__globals__.values() if inspect.isfunction(f))
    called = {Path(inspect.getfile(f)) for f in beside if f.__module__.startswith("heprefprior")}
    files = sorted({*Path(__file__).parent.glob("*.py"), *called})
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
    function.__qualname__ = f"{function.__name__}_{digest[:12]}"
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "_nrt": False,
        "no_cfunc_wrapper": True,
    }
    try:  # beside the source or, if that is read-only, in the user's cache folder
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither can be written
        return numba.njit(**options)(function)


class _Notice(event.Listener):  # type: ignore[misc]
    """Tells a terminal why the first run waits."""

    given = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("heprefprior")
        if ours and not self.given and sys.stderr is not None and sys.stderr.isatty():
            print("Compiling the likelihood kernel. Later runs will reuse it.", file=sys.stderr)
            self.given = True

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


@cache
def _jobs(process: int, size: int) -> _Jobs:
    """The queue of `size` threads. A forked process has none of its parent's, and gets its own.

    They are daemons, unlike a `ThreadPoolExecutor`'s. If an interrupt comes while that starts a
    thread, the thread is never told to end, and the process hangs at exit.
    """
    jobs: _Jobs = SimpleQueue()

    def take() -> None:
        while True:
            outcome, job = jobs.get()
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(job())
                except BaseException as error:
                    outcome.set_exception(error)
            del outcome, job  # which hold on to arrays

    for _ in range(size):
        threading.Thread(target=take, name="heprefprior", daemon=True).start()
    return jobs


def in_parallel(work: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> list[_Result]:
    """`work` for each task, on all cores. Within a task, further work stays on its thread."""
    if len(tasks) == 1 or (count := _usable_threads()) == 1:
        return [work(task) for task in tasks]
    results: dict[int, _Result] = {}
    waiting = iter(range(len(tasks)))

    def serve() -> None:
        _sharing.busy = True
        try:
            for index in waiting:
                results[index] = work(tasks[index])
        finally:
            _sharing.busy = False
            deque(waiting, maxlen=0)  # after an error or an interrupt, no task begins

    helpers: list[Future[None]] = [Future() for _ in tasks[1:count]]
    try:
        for helper in helpers:
            _jobs(os.getpid(), count - 1).put((helper, serve))
        serve()
    finally:
        errors = [helper.exception() for helper in helpers if not helper.cancel()]
    for error in filter(None, errors):
        raise error
    return [results[index] for index in range(len(tasks))]


def _usable_threads() -> int:
    return 1 if getattr(_sharing, "busy", False) else threads()


def aligned(rows: int, columns: int) -> Array:
    """An empty matrix that starts on a cache line."""
    memory = np.empty(rows * columns + _CACHE_LINE)
    skipped = -memory.ctypes.data // 8 % _CACHE_LINE
    return memory[skipped : skipped + rows * columns].reshape(rows, columns)


def padded(matrix: Array) -> Array:
    """The matrix in C order, with its last column repeated up to a multiple of `WIDTH`."""
    missing = -matrix.shape[1] % WIDTH
    whole = np.hstack([matrix, np.repeat(matrix[:, -1:], missing, axis=1)]) if missing else matrix
    return np.require(whole, np.float64, ("C", "W"))


class Share(NamedTuple):
    """One thread's part of the work of an entry point."""

    starts: Indices
    """The first rows of the parts of the scratch array."""
    scratch: Array
    first: int
    last: int
    """It works on the columns from `first` to `last`."""


class Launcher:
    """Runs an entry point whose last argument is a `Share`."""

    def __init__(self, function: Callable[..., None], sizes: Sequence[int]) -> None:
        """`sizes` are the numbers of rows in the parts of the scratch array."""
        self._function, self._starts = function, np.cumsum([0, *sizes])

    def __call__(self, *arguments: object, columns: int, terms: float) -> None:
        """`terms` is roughly the work for one column, and `columns` a multiple of `WIDTH`."""
        compiled, blocks = _compiled(self._function), columns // WIDTH
        shares = max(1, min(_usable_threads(), blocks, int(columns * terms / _LEAST_SHARE)))
        ends = [WIDTH * (blocks * share // shares) for share in range(shares + 1)]

        def work(ends: tuple[int, int]) -> None:
            compiled(*arguments, Share(self._starts, aligned(self._starts[-1], WIDTH), *ends))

        if not compiled.overloads:
            with stopped():
                work((0, 0))  # compile here, where an interrupt is heard
        in_parallel(work, list(itertools.pairwise(ends)))
