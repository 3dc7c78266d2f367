"""Errors that say in which file, and where in it, they arose."""

from collections.abc import Iterator
from contextlib import contextmanager

from heprefprior.errors import InputError


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put `where` in front of the message of any `InputError` that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error.__cause__
