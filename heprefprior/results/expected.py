"""What an experiment can expect to find, before it looks at its data."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias

from heprefprior._types import Method
from heprefprior.model.binned import Parameter
from heprefprior.results.reports import Provenance, StudyResult
from heprefprior.results.sheets import Column, Sheet, end_columns
from heprefprior.results.summary import INTERVAL_CL
from heprefprior.results.tables import (
    METHOD_NAMES,
    Row,
    Table,
    axis_label,
    equals,
    measured,
    percent,
    rounded,
    with_error,
)

Band: TypeAlias = tuple[float, float, float, float, float]
"""The quantiles of a result over repeated experiments: −2σ, −1σ, the median, +1σ, +2σ."""

Region: TypeAlias = tuple[tuple[float, float], ...]
"""The pieces of a highest-density region, each with its two ends."""

Nuisances: TypeAlias = Literal["prior", "data"]
"""What the toys draw their nuisance parameters from: the priors, or the posterior given data."""

NUISANCES: tuple[Nuisances, ...] = ("prior", "data")

BAND_SIGMAS: Band = (-2.0, -1.0, 0.0, 1.0, 2.0)
BAND_NAMES = ("-2σ", "-1σ", "Median", "+1σ", "+2σ")


def limit_names(parameter: Parameter, cl: float) -> tuple[str, ...]:
    """What tables call the upper limit and, before it, a signed parameter's lower one."""
    if parameter.signed:
        return tuple(f"{end} end of central {percent(cl)} interval" for end in ("Lower", "Upper"))
    return (f"{percent(cl)} upper limit",)


def constraint_notes(nuisances: Nuisances, control_regions: tuple[str, ...]) -> list[str]:
    """What tables say of post-fit expectations. They say nothing of the others."""
    where = f" in {', '.join(control_regions)}" if control_regions else ""
    text = f"The expectations are post-fit: the data{where} constrain the nuisance parameters."
    return [text] if nuisances == "data" else []


def band_cells(values: Sequence[float], errors: Sequence[float]) -> Row:
    """The five quantiles, of which only the median shows its error."""
    spread = values[3] - values[1]
    cells = [rounded(v, e, spread=spread) for v, e in zip(values, errors, strict=True)]
    cells[2] = with_error(values[2], errors[2], spread=spread)
    return tuple(cells)


def region_text(region: Region) -> str:
    """The ends have enough digits to resolve a thirtieth of the narrowest piece."""
    resolution = min(high - low for low, high in region) / 30
    ends = ((measured(end, resolution).split(" ±")[0] for end in piece) for piece in region)
    return " and ".join(f"[{low}, {high}]" for low, high in ends)


def regions_sheet(
    parameter: Parameter, cl: float, pieces: Sequence[tuple[float, float]], *places: Column
) -> Sheet:
    return Sheet(
        "regions",
        f"Highest-density regions of {parameter.name}, with a row for each piece. An expected "
        "region is that of counts that equal their means.",
        [*places, Column("interval_cl", "Credibility", [cl] * len(pieces))],
        [*end_columns(pieces, parameter.unit)],
    )


@dataclass(frozen=True, repr=False)
class Expected(Provenance, StudyResult):
    """Upper limits and measurements expected if the parameter of interest is `true_value`.

    `heprefprior.expected` makes it. Each band holds five numbers: the −2σ, −1σ, median, +1σ and +2σ
    quantiles over repeated experiments.

    Attributes:
        method: the prior of the posteriors.
        parameter: the parameter of interest.
        true_value: its value in the repeated experiments.
        cl: the credibility of the limits.
        upper_limits: the band of the upper limit. For a signed parameter, that is the upper end of
            the central interval that holds `cl`.
        lower_limits: the band of the lower end of that interval, in rising order. It is None
            unless the parameter is signed.
        estimates: the band of the posterior median.
        uncertainties: the band of half the width of the central 68% interval, which is the
            precision of a measurement.
        upper_limit_errors, lower_limit_errors, estimate_errors, uncertainty_errors: the standard
            errors of the bands, from the finite number of toys and from the numerics.
        region: for a signed parameter, the highest-density region at `cl` if the counts are their
            means.
        ensemble: "toys" for simulated experiments, "sum" for a direct sum over the counts of one
            bin, or "asimov" for Asimov data, whose counts equal their means.
        route: whether the posteriors were "exact" or "sampled".
        toys: the number of simulated experiments. It is zero unless `ensemble` is "toys".
        seed: the seed of the simulation.
        nuisances: "prior" if the toys draw their nuisance parameters from the priors, and "data" if
            the observed counts constrain them.
        control_regions: the channels whose counts did that. It is empty if all did, or none.
        match, family, empty_bins, warnings, inputs: as in `Posterior`.

    Example:
        >>> import heprefprior as hrp
        >>> study = hrp.expected(hrp.counting(observed=None, signal=1.0, background=0.0), "flat")
        >>> round(study.upper_limit, 2), study.ensemble
        (3.0, 'sum')
    """

    method: Method
    parameter: Parameter
    true_value: float
    cl: float
    upper_limits: Band
    upper_limit_errors: Band
    estimates: Band
    estimate_errors: Band
    uncertainties: Band
    uncertainty_errors: Band
    ensemble: Literal["toys", "sum", "asimov"]
    route: Literal["exact", "sampled"]
    toys: int
    seed: int
    _: KW_ONLY
    nuisances: Nuisances = "prior"
    control_regions: tuple[str, ...] = ()
    lower_limits: Band | None = None
    lower_limit_errors: Band | None = None
    region: Region | None = None

    @property
    def interval(self) -> tuple[float, float]:
        """The median expected limits. The lower one is zero unless the parameter is signed."""
        return self.lower_limits[2] if self.lower_limits else 0.0, self.upper_limit

    @property
    def upper_limit(self) -> float:
        """The median expected upper limit."""
        return self.upper_limits[2]

    @property
    def uncertainty(self) -> float:
        """The median expected half width of the central 68% interval."""
        return self.uncertainties[2]

    def _assumption(self) -> str:
        source = {"sum": "a sum over all counts", "asimov": "Asimov data"}
        truth = equals(self.parameter, self.true_value)
        return f"expected if {truth}, from {source.get(self.ensemble, f'{self.toys:,} toys')}"

    def _sheets(self, **levels: Any) -> list[Sheet]:
        (*lower, upper), unit = limit_names(self.parameter, self.cl), self.parameter.unit
        half = f"Half width of the {percent(INTERVAL_CL)} interval"
        lows, low_errors = self.lower_limits or (), self.lower_limit_errors
        bands = [
            *(Column("lower_limit", title, lows, unit, low_errors) for title in lower),
            Column("upper_limit", upper, self.upper_limits, unit, self.upper_limit_errors),
            Column("estimate", "Posterior median", self.estimates, unit, self.estimate_errors),
            Column("uncertainty", half, self.uncertainties, unit, self.uncertainty_errors),
        ]
        notes = constraint_notes(self.nuisances, self.control_regions)
        description = " ".join([f"Results for {self.parameter.name} {self._assumption()}.", *notes])
        sigmas = Column("sigmas", "Quantile over experiments, in standard deviations", BAND_SIGMAS)
        return [
            Sheet("expected", description, [sigmas], bands),
            regions_sheet(self.parameter, self.cl, self.region or ()),
        ]

    def _tables(self, whole: bool) -> list[Table]:
        sheet = self._sheets()[0]
        shorter = {"uncertainty": f"Half of {percent(INTERVAL_CL)} interval"}
        rows = (
            (shorter.get(band.key, band.title), *band_cells(band.values, band.errors or ()))
            for band in sheet.dependent
        )
        title = f"{METHOD_NAMES[self.method]}: {self._assumption()}"
        return [sheet.table(title, (axis_label(self.parameter), *BAND_NAMES), rows)]

    def _notes(self) -> list[str]:
        notes = constraint_notes(self.nuisances, self.control_regions)
        if self.region:
            notes.append(
                f"If the counts are their means, the {percent(self.cl)} highest-density region is "
                f"{region_text(self.region)}."
            )
        return notes
