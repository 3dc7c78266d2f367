"""How often upper limits and intervals contain the true value."""

from dataclasses import dataclass
from typing import Any, Literal

from heprefprior._types import Method
from heprefprior.model.binned import Parameter
from heprefprior.results.reports import Provenance, StudyResult
from heprefprior.results.sheets import Column, Sheet
from heprefprior.results.tables import METHOD_NAMES, Table, equals, percent, with_error


@dataclass(frozen=True, repr=False)
class Coverage(Provenance, StudyResult):
    """How often the limit and the interval contain the true value, in repeated experiments.

    `heprefprior.coverage` makes it. The coverage is averaged over the priors of the nuisance
    parameters. The coverages, their errors and `toys` have one entry for each of `replications`.

    Attributes:
        method: the prior of the posteriors.
        parameter: the parameter of interest.
        true_value: its value in the simulated experiments.
        cl: the credibility of the upper limits.
        interval_cl: the credibility of the central intervals.
        replications: how many repetitions of the experiment went into each posterior.
        upper_limit_coverage: the fraction of the limits that are above the true value.
        interval_coverage: the fraction of the intervals that contain it.
        upper_limit_coverage_errors, interval_coverage_errors: binomial standard errors or, for a
            direct sum, its numerical error.
        toys: the number of simulated experiments. It is zero where the coverage is a direct sum
            over the counts of one bin.
        route: whether the posteriors were "exact" or "sampled".
        seed: the seed of the simulation.
        match, family, empty_bins, warnings, inputs: as in `Posterior`.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=None, signal=1.0, background=2.0)
        >>> study = hrp.coverage(model, true_value=5.0)
        >>> study.replications, study.upper_limit_coverage[0] > 0.9
        ((1,), True)
    """

    method: Method
    parameter: Parameter
    true_value: float
    cl: float
    interval_cl: float
    replications: tuple[int, ...]
    upper_limit_coverage: tuple[float, ...]
    upper_limit_coverage_errors: tuple[float, ...]
    interval_coverage: tuple[float, ...]
    interval_coverage_errors: tuple[float, ...]
    toys: tuple[int, ...]
    route: Literal["exact", "sampled"]
    seed: int

    def _sheets(self, **levels: Any) -> list[Sheet]:
        titles = {
            "upper_limit_coverage": f"Coverage of the {percent(self.cl)} upper limit",
            "interval_coverage": f"Coverage of the central {percent(self.interval_cl)} interval",
        }
        columns = [
            Column(key, title, getattr(self, key), errors=getattr(self, f"{key}_errors"))
            for key, title in titles.items()
        ]
        description = (
            f"Coverage at {equals(self.parameter, self.true_value)}, averaged over the priors of "
            "the nuisance parameters."
        )
        replications = Column("replications", "Replications", self.replications)
        return [Sheet("coverage", description, [replications], columns)]

    def _tables(self, whole: bool) -> list[Table]:
        (sheet,) = self._sheets()
        rows = (
            (f"{replications:,}", *cells, f"{toys:,}" if toys else "direct sum")
            for (replications, *cells), toys in zip(sheet.rows(with_error), self.toys, strict=True)
        )
        limit, interval = percent(self.cl), percent(self.interval_cl)
        header = ("Replications", f"{limit} upper limit", f"{interval} interval", "Toys")
        truth = equals(self.parameter, self.true_value)
        return [sheet.table(f"{METHOD_NAMES[self.method]}: coverage at {truth}", header, rows, 0)]
