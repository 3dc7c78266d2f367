"""The numbers that are quoted of a posterior, wherever it is printed or written."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

from heprefprior.model.binned import Parameter
from heprefprior.results.sheets import Column, Sheet, column, end_columns
from heprefprior.results.tables import Row, interval_cell, measured, percent, rounded, with_error

IntervalKind: TypeAlias = Literal["central", "shortest", "intrinsic"]

INTERVAL_CL = 0.68


@dataclass(frozen=True)
class Interval:
    """A two-sided interval, or one piece of a highest-density region."""

    cl: float
    kind: str
    ends: tuple[float, float]
    errors: tuple[float, float]


@dataclass(frozen=True)
class Summary:
    """Errors are numerical or Monte Carlo standard errors."""

    parameter: Parameter
    cl: float
    upper_limit: float
    upper_limit_error: float
    median: float
    median_error: float
    interval_cl: float
    interval_kind: IntervalKind
    interval: tuple[float, float]
    interval_errors: tuple[float, float]
    mean: float
    std: float
    mode: float
    mean_error: float
    std_error: float
    intervals: tuple[Interval, ...] = ()
    """What is quoted of a signed parameter, at `interval_cl` and at `cl`."""

    def sheets(self) -> list[Sheet]:
        name, unit, pieces = self.parameter.name, self.parameter.unit, self.intervals
        interval = f"{self.interval_kind} {percent(self.interval_cl)}"
        limit = column("upper_limit", f"{percent(self.cl)} upper limit", [self], unit)
        summary = Sheet(
            "summary",
            f"Summary of the posterior of {name}.",
            [
                column("cl", "Credibility of the limit", [self]),
                column("interval_cl", "Credibility of the interval", [self]),
                column("interval_kind", "Kind of interval", [self]),
            ],
            [
                *([] if self.parameter.signed else [limit]),
                column("median", "Median", [self], unit),
                *end_columns([self.interval], unit, interval, [self.interval_errors]),
                column("mean", "Mean", [self], unit),
                column("std", "Standard deviation", [self], unit),
            ],
        )
        intervals = Sheet(
            "intervals",
            f"Two-sided intervals for {name}. A highest-density region has a row for each of its "
            "pieces, which hold its probability together.",
            [
                Column("interval_cl", "Credibility", [own.cl for own in pieces]),
                Column("interval_kind", "Kind of interval", [own.kind for own in pieces]),
            ],
            [*end_columns([own.ends for own in pieces], unit, "", [own.errors for own in pieces])],
        )
        return [summary, intervals]

    def cells(self) -> dict[str, str]:
        """The printed numbers, by their headings."""
        if self.parameter.signed:  # a value near zero has no more digits than its error
            return {
                "Median": measured(self.median, self.median_error),
                "Mean": "none" if math.isnan(self.mean) else measured(self.mean, self.mean_error),
                "Std. dev.": measured(self.std, self.std_error),
            }
        spread = self.interval[1] - self.interval[0]

        def in_tail(value: float, error: float) -> str:
            """Far out in a heavy tail, the width of the peak calls for no more digits."""
            return with_error(value, error, spread=max(spread, abs(value - self.median)))

        interval = f"{percent(self.interval_cl)} {self.interval_kind} interval"
        return {
            f"{percent(self.cl)} upper limit": in_tail(self.upper_limit, self.upper_limit_error),
            "Median": rounded(self.median, self.median_error, spread=spread),
            interval: interval_cell(self.interval, self.interval_errors),
            # A moment that does not exist has no error to show.
            "Mean": in_tail(self.mean, self.mean_error if math.isfinite(self.mean) else 0.0),
            "Std. dev.": with_error(self.std, self.std_error if math.isfinite(self.std) else 0.0),
        }

    def interval_rows(self) -> Iterator[Row]:
        for own in self.intervals:
            pieces = [each for each in self.intervals if (each.cl, each.kind) == (own.cl, own.kind)]
            piece = f", piece {pieces.index(own) + 1} of {len(pieces)}" if pieces[1:] else ""
            yield f"{percent(own.cl)} {own.kind}{piece}", *map(measured, own.ends, own.errors)
