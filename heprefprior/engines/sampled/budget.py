"""A run's budget in time and in draws, and what is said when it ends."""

from collections.abc import Iterator
from contextlib import contextmanager

from heprefprior._stopwatch import now
from heprefprior.engines.options import Options
from heprefprior.errors import HepRefPriorError


class OutOfTime(BaseException):
    """Unwinds a sampler when the budget ends. Like an interrupt, it is not to be caught there."""


class Clock:
    """The time that is left of a budget."""

    def __init__(self, seconds: float) -> None:
        self._end, self._seconds = now() + seconds, seconds

    def nearly_over(self) -> bool:
        """Whether too little is left to do as much again."""
        return now() > self._end - self._seconds / 2

    def check(self) -> None:
        if now() > self._end:
            raise OutOfTime


@contextmanager
def budget(options: Options, clock: Clock | None = None) -> Iterator[Clock]:
    """A clock for work that has no result unless it is finished."""
    try:
        yield clock or Clock(options.max_seconds)
    except OutOfTime:
        raise no_estimate(out_of_time(options)) from None


def no_estimate(end: str) -> HepRefPriorError:
    return HepRefPriorError(f"NOT CONVERGED: there is no estimate at all yet. {end}.")


def out_of_time(options: Options) -> str:
    return f"The run reached max_seconds = {options.max_seconds:g}; raise it"


def out_of_draws(options: Options) -> str:
    return f"The run reached max_draws = {options.max_draws:,}; raise it"
