"""How many threads a run may use, and how BLAS is held to one of them."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""The environment of a worker process."""

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


def threads() -> int:
    """The cores that one run may use. Workers, ours and Dask's, have OMP_NUM_THREADS set to 1."""
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (setting := os.environ.get(variable, "")).isdecimal() and int(setting) > 0:
            return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> Any:
    """Those of numpy and scipy. Finding them takes a tenth of a small run."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The matrices are too small to gain from threads, and chains amplify their other rounding.

    It also keeps parallel tasks from competing for cores.
    The limit is the process's, so the last of several concurrent runs restores it.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
