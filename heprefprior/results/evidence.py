"""How much better a signal explains the data than the background alone."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from heprefprior._files import InputFile
from heprefprior._types import Array
from heprefprior.model.binned import Parameter
from heprefprior.results.reports import ROUTE_NOTES, StudyResult
from heprefprior.results.sheets import Column, Sheet, column
from heprefprior.results.tables import Table, axis_label, equals, rounded


@dataclass(frozen=True, eq=False, repr=False)
class Evidence(StudyResult):
    """The Bayes factor B(σ) = p(n|σ)/p(n|0), with the nuisance parameters integrated out.

    `heprefprior.evidence` makes it. If the background alone cannot give the data at all, ln B and
    the significance are infinite.

    Attributes:
        parameter: the parameter of interest, σ.
        route: whether the integrals were "exact" or "sampled".
        value: the σ that `log_bayes_factor` is for.
        log_bayes_factor: ln B at that value.
        significance: √(2 max ln B), in standard deviations. It is 0 for a deficit.
        best_value: the σ at which B is largest.
        values: rising values of σ from 0, for the curve.
        log_bayes_factors: ln B at each of them.
        log_bayes_factor_error, significance_error, log_bayes_factor_errors: the numerical or Monte
            Carlo standard errors.
        warnings, inputs: as in `Posterior`.

    Example:
        >>> import heprefprior as hrp
        >>> found = hrp.evidence(hrp.counting(observed=9, signal=1.0, background=2.0))
        >>> round(found.significance, 1), round(found.best_value)
        (3.6, 7)
    """

    parameter: Parameter
    route: Literal["exact", "sampled"]
    value: float
    log_bayes_factor: float
    log_bayes_factor_error: float
    significance: float
    significance_error: float
    best_value: float
    values: Array
    log_bayes_factors: Array
    log_bayes_factor_errors: Array
    warnings: tuple[str, ...] = ()
    inputs: tuple[InputFile, ...] = ()

    def _sheets(self, **levels: Any) -> list[Sheet]:
        name, unit = self.parameter.name, self.parameter.unit
        meaning = (
            f"The Bayes factor B = p(data | {name}) / p(data | 0), with the nuisance parameters "
            "integrated out"
        )
        numbers = [
            column("log_bayes_factor", "ln B", [self]),
            column("significance", "Significance", [self]),
            column("best_value", f"{name} of the largest B", [self], unit),
        ]
        description = f"{meaning}, and the significance √(2 max ln B)."
        heights, errors = self.log_bayes_factors.tolist(), self.log_bayes_factor_errors.tolist()
        curve = Column("log_bayes_factor", "ln B", heights, errors=errors)
        return [
            Sheet("evidence", description, [column("value", name, [self], unit)], numbers),
            Sheet(
                "curve", f"{meaning}.", [Column("value", name, self.values.tolist(), unit)], [curve]
            ),
        ]

    def _tables(self, whole: bool) -> list[Table]:
        (numbers, curve), label, best = self._sheets(), axis_label(self.parameter), self.best_value
        ((_, at_value, significance, _),) = numbers.rows()
        rows = (
            (f"ln B at {equals(self.parameter, self.value)}", at_value),
            ("Significance", significance),
            (f"{label} of the largest B", "none" if math.isnan(best) else f"{best:.3g}"),
        )
        note = (
            f"B is the Bayes factor p(data | {self.parameter.name}) / p(data | 0), with the "
            "nuisance parameters integrated out. The significance is √(2 max ln B), in standard "
            "deviations."
        )
        points = zip(map(rounded, self.values), curve.dependent[0].cells(), strict=True)
        return [
            numbers.table("Evidence for a signal", ("", "Value"), rows, note=note),
            curve.table("The Bayes factor", (label, "ln B"), points if whole else (), names=0),
        ]

    def _notes(self) -> list[str]:
        return [ROUTE_NOTES[self.route]]
