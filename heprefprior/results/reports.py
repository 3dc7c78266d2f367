"""What all results share: where they came from, whether they converged, and how they are shown."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from heprefprior._files import InputFile
from heprefprior._notes import all_converged
from heprefprior._types import EmptyBins, Family, Match
from heprefprior.results.sheets import Sheet
from heprefprior.results.tables import Report, Table, Tabulated

NOT_CONVERGED = "NOT CONVERGED"
ROUTE_NOTES = {
    "exact": "Exact route: numerical errors are below the last digit unless shown.",
    "sampled": "Sampled route: ± is the Monte Carlo error.",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Provenance:
    """What a result keeps of its model. The docstring of `Posterior` describes the fields."""

    match: Match | None = None
    family: Family | None = None
    empty_bins: EmptyBins | None = None
    warnings: tuple[str, ...] = ()
    inputs: tuple[InputFile, ...] = ()


class Result(Tabulated):
    """What can be printed and written. The `levels` of its methods are those of `summarise`."""

    warnings: tuple[str, ...]
    inputs: tuple[InputFile, ...]

    def _sheets(self, **levels: Any) -> list[Sheet]:
        """All its tables, as numbers."""
        raise NotImplementedError

    def _tables(self, whole: bool) -> Sequence[Table]:
        """The tables that are printed; or, if `whole`, all of them uncut."""
        raise NotImplementedError

    def _notes(self) -> Sequence[str]:
        """What is printed below them."""
        return ()

    def _conventions(self) -> Sequence[str]:
        """The choices behind the priors, which go with every table that has a caption."""
        if not isinstance(self, Provenance) or self.match is None:
            return ()
        return (f"Priors per bin: family {self.family}, match {self.match}.",)

    def _order_notes(self) -> Sequence[str]:
        """Which of its priors Method 1 gave to several parameters, and why."""
        return ()

    def _converged(self) -> bool:
        return all_converged(self.warnings)

    def _report(self, whole: bool = False, **levels: Any) -> Report:
        alert = (
            f"Part of this study is {NOT_CONVERGED}: do not quote it. A warning says which part."
        )
        return Report(
            tuple(table for table in self._tables(whole) if table.rows),
            (*self._notes(), *self._conventions()),
            () if self._converged() else (alert,),
            self.warnings,
        )


class StudyResult(Result):
    """The result of many posteriors, whose warnings it has gathered."""

    @property
    def converged(self) -> bool:
        """False if a sampled run behind this result did not converge. A warning says which."""
        return all_converged(self.warnings)


def report(result: Result, *, whole: bool = False, **levels: Any) -> Report:
    """What is printed; or, if `whole`, all the tables uncut."""
    return result._report(whole, **levels)


def sheets(result: Result, **levels: Any) -> list[Sheet]:
    """The tables that are exported: all that have a row."""
    return [sheet for sheet in result._sheets(**levels) if sheet.dependent[0].values]


def converged(result: object) -> bool:
    """Whether every sampled run behind a result converged."""
    return not isinstance(result, Result) or result._converged()
