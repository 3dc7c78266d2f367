"""A table of a result as columns of numbers, with all their digits, units and errors."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from heprefprior.model.binned import Parameter
from heprefprior.results.tables import Row, Table, measured


@dataclass(frozen=True)
class Column:
    key: str
    """Its name in CSV and ROOT."""
    title: str
    """Its name in HEPData."""
    values: Sequence[Any]
    """Numbers or texts, with None where there is no value."""
    unit: str = ""
    errors: Sequence[Any] | None = None
    """Numerical or Monte Carlo standard errors."""
    stds: Sequence[float] | None = None
    """The physical uncertainties, where HEPData is to have them beside the values."""

    def cells(self, form: Callable[[float, float], str] = measured) -> list[str]:
        """Each value as text, which `form` makes from it and its error."""
        pairs = zip(self.values, self.errors or [0.0] * len(self.values), strict=True)
        return ["" if value is None else form(value, error or 0.0) for value, error in pairs]


def column(key: str, title: str, items: Sequence[object], unit: str = "") -> Column:
    """The attribute `key` of each item, with the errors `key_error` if the items have them."""
    errors = [getattr(item, f"{key}_error") for item in items if hasattr(item, f"{key}_error")]
    return Column(key, title, [getattr(item, key) for item in items], unit, errors or None)


def end_columns(
    intervals: Sequence[Any], unit: str, of: str = "", errors: Sequence[Any] = ()
) -> Iterator[Column]:
    """The lower and the upper ends `of` some intervals, each of which is a pair or None."""
    for end, (key, side) in enumerate((("interval_low", "Lower"), ("interval_high", "Upper"))):
        values = [pair[end] if pair else None for pair in intervals]
        title = f"{side} end of the {of} interval" if of else f"{side} end"
        yield Column(key, title, values, unit, [pair[end] for pair in errors] or None)


@dataclass(frozen=True)
class Sheet:
    key: str
    """What `write` selects it by."""
    description: str
    independent: Sequence[Column]
    """What each row is about."""
    dependent: Sequence[Column]
    parameter: Parameter | None = None
    """Of several parameters of interest, the one that this describes."""

    def flat(self) -> Iterator[tuple[str, Sequence[Any]]]:
        """Each column by its key, and after it its errors, as a column of their own."""
        for own in (*self.independent, *self.dependent):
            yield own.key, own.values
            if own.errors is not None:
                yield f"{own.key}_error", own.errors

    def rows(self, form: Callable[[float, float], str] = measured) -> list[Row]:
        """The independent columns as they are, and the others rounded by `form`."""
        names = (own.values for own in self.independent)
        return list(zip(*names, *(own.cells(form) for own in self.dependent), strict=True))

    def table(
        self, title: str, header: Row, rows: Iterable[Row], names: int = 1, note: str = ""
    ) -> Table:
        """The printed form of this sheet."""
        return Table(title, header, tuple(rows), names, self.key, note)
