"""How a result changes with the choices behind it."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

from heprefprior._checks import choice
from heprefprior._types import Method
from heprefprior.model.binned import Parameter
from heprefprior.results.expected import limit_names
from heprefprior.results.joint import FirstPrior
from heprefprior.results.reports import Provenance, StudyResult
from heprefprior.results.sheets import Column, Sheet, column, end_columns
from heprefprior.results.summary import INTERVAL_CL
from heprefprior.results.tables import (
    METHOD_NAMES,
    Row,
    Table,
    axis_label,
    interval_cell,
    measured,
    percent,
    rounded,
    with_error,
)

Choice: TypeAlias = Literal[
    "nominal", "method", "order", "family", "match", "empty_bins", "systematics"
]

_ORDER_NOTE = (
    "A parameter that is taken first gets Jeffreys' prior from its own bins, which have no other "
    "signal. If it has none, its prior is flat in its yield. The other rows take no order."
)


@dataclass(frozen=True)
class Variant:
    """The result with one choice changed. It has either all of its numbers or a `reason`.

    Attributes:
        choice: what was changed, such as "method" or "family". It is "nominal" if nothing was.
        name: what it was changed to, such as "flat" or "lognormal"; or what was removed; or, for an
            order, the parameter that Method 1 took first.
        upper_limit: the upper limit at the study's `cl`. For a signed parameter, it is the upper
            end of the central interval.
        lower_limit: the lower end of that interval. It is None unless the parameter is signed.
        upper_limit_error, lower_limit_error: their numerical or Monte Carlo standard errors.
        median: the posterior median.
        median_error: its error. Only a signed parameter has it, whose median is poorly known if it
            lies between two modes.
        interval: the central 68% interval.
        reason: why this variant does not exist, or does not apply to the model.
        parameter: which parameter of interest the numbers are of, if there are several.
        first_prior: for an order, the case that held, as in `JointPosterior`.

    Example:
        >>> import heprefprior as hrp
        >>> study = hrp.robustness(hrp.counting(observed=0, signal=1.0, background=0.0))
        >>> flat = next(variant for variant in study.variants if variant.name == "flat")
        >>> flat.choice, round(flat.upper_limit, 2)
        ('method', 3.0)
    """

    choice: Choice
    name: str
    upper_limit: float | None = None
    upper_limit_error: float | None = None
    median: float | None = None
    interval: tuple[float, float] | None = None
    reason: str | None = None
    lower_limit: float | None = None
    lower_limit_error: float | None = None
    parameter: str | None = None
    first_prior: FirstPrior | None = None
    median_error: float | None = None

    @property
    def _length(self) -> float:
        """Of the range between the limits."""
        return (self.upper_limit or 0.0) - (self.lower_limit or 0.0)

    def _cells(self, nominal: "Variant") -> Row:
        limit, error, interval = self.upper_limit, self.upper_limit_error, self.interval
        if limit is None or error is None or self.median is None or interval is None:
            return (f"none: {self.reason}",)
        spread = interval[1] - interval[0]
        limits = [with_error(limit, error, spread=spread)]
        if self.lower_limit is not None:
            limits.insert(0, with_error(self.lower_limit, self.lower_limit_error or 0.0))
        changed = nominal._length and self.choice != "nominal"
        change = f"{self._length / nominal._length - 1:+.1%}" if changed else ""
        median = rounded(self.median, error, spread=spread)
        if self.median_error is not None:
            median = measured(self.median, self.median_error)
        return (*limits, change, median, interval_cell(interval, (error, error)))


def variant_name(variant: Variant) -> str:
    """What a variant of a robustness study is called, on its own."""
    name = METHOD_NAMES.get(variant.name, variant.name)
    case = f" ({variant.first_prior.replace('-', ' ')})" if variant.first_prior else ""
    return {
        "nominal": f"Nominal ({name})",
        "method": name,
        "order": f"Method 1, {variant.name} first{case}",
        "systematics": variant.name,
    }.get(variant.choice, f"{variant.choice} {variant.name}")


@dataclass(frozen=True, eq=False, repr=False)
class Robustness(Provenance, StudyResult):
    """The nominal result, and the result with each choice changed in turn.

    `heprefprior.robustness` makes it. It prints as a table with the change of each limit.

    Attributes:
        method: the prior of the nominal result.
        cl: the credibility of the limits.
        parameter: the parameter of interest, or the first of several.
        variants: a `Variant` for each change. The first is the nominal one. With several
            parameters, all the variants come for each in turn.
        match, family, empty_bins, warnings, inputs: as in `Posterior`.

    Example:
        >>> import heprefprior as hrp
        >>> study = hrp.robustness(hrp.counting(observed=0, signal=1.0, background=0.0))
        >>> study.variants[0].choice, round(study.variants[0].upper_limit, 2)
        ('nominal', 1.92)
    """

    method: Method
    cl: float
    parameter: Parameter
    variants: tuple[Variant, ...]
    _other_parameters: tuple[Parameter, ...] = field(default=(), kw_only=True)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """All the parameters of interest."""
        return (self.parameter, *self._other_parameters)

    def marginal(self, name: str) -> "Robustness":
        """The part of the study that is about one parameter of interest.

        Args:
            name: that parameter's name.

        Example:
            >>> import heprefprior as hrp
            >>> study = hrp.robustness(hrp.counting(observed=0, signal=1.0, background=0.0))
            >>> round(study.marginal("σ").variants[0].upper_limit, 2)
            1.92
        """
        known = {parameter.name: parameter for parameter in self.parameters}
        parameter = known[choice(name, tuple(known), "name")]
        own = tuple(variant for variant in self.variants if variant.parameter in (None, name))
        return replace(self, parameter=parameter, variants=own, _other_parameters=())

    def _sheets(self, **levels: Any) -> list[Sheet]:
        return [self._sheet(parameter) for parameter in self.parameters]

    def _sheet(self, parameter: Parameter) -> Sheet:
        variants, unit = self.marginal(parameter.name).variants, parameter.unit
        *lower, upper = limit_names(parameter, self.cl)
        central = f"central {percent(INTERVAL_CL)}"
        median = column("median", "Median", variants, unit)
        return Sheet(
            "robustness",
            f"The result for {parameter.name}, with one choice changed at a time.",
            [Column("variant", "Variant", [variant_name(variant) for variant in variants])],
            [
                *(column("lower_limit", title, variants, unit) for title in lower),
                column("upper_limit", upper, variants, unit),
                median if parameter.signed else replace(median, errors=None),
                *end_columns([variant.interval for variant in variants], unit, central),
            ],
            parameter if self._other_parameters else None,
        )

    def _tables(self, whole: bool) -> list[Table]:
        return [self._table(parameter) for parameter in self.parameters]

    def _table(self, parameter: Parameter) -> Table:
        variants, level = self.marginal(parameter.name).variants, percent(self.cl)
        rows = tuple((variant_name(own), *own._cells(variants[0])) for own in variants)
        ends = (f"{level} from", "to") if parameter.signed else (f"{level} upper limit",)
        header = ("", *ends, "Change", "Median", f"{percent(INTERVAL_CL)} interval")
        note = f"The {level} interval is central, and the change is that of its length."
        title = f"Robustness of {axis_label(parameter)}"
        return Table(title, header, rows, key="robustness", note=note * parameter.signed)

    def _notes(self) -> list[str]:
        return [_ORDER_NOTE] if any(variant.first_prior for variant in self.variants) else []
