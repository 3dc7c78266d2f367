"""The time that counts against `max_seconds`, which compiling the kernel does not."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_pauses: list[float] = []


def now() -> float:
    return time.monotonic() - sum(_pauses)


@contextmanager
def stopped() -> Iterator[None]:
    """Leave out the time that is spent within."""
    start = time.monotonic()
    try:
        yield
    finally:
        _pauses.append(time.monotonic() - start)
