"""How a result changes with the choices behind it."""

from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

from heprefprior._checks import choice
from heprefprior._files import InputFile
from heprefprior._types import EmptyBins, Family, Match, Method
from heprefprior.model.binned import Parameter
from heprefprior.results.joint import FirstPrior
from heprefprior.results.study import StudyResult

Choice: TypeAlias = Literal[
    "nominal", "method", "order", "family", "match", "empty_bins", "systematics"
]


@dataclass(frozen=True)
class Variant:
    """The result with one choice changed. It has either all of its numbers or a `reason`."""

    choice: Choice
    """What was changed."""
    name: str
    """What it was changed to, such as "flat" or "lognormal"; or what was removed; or, for an
    order, the parameter that Method 1 took first."""
    upper_limit: float | None = None
    """For a signed parameter, the upper end of the central interval at the study's `cl`."""
    upper_limit_error: float | None = None
    median: float | None = None
    interval: tuple[float, float] | None = None
    """The central 68% interval."""
    reason: str | None = None
    """Why this variant does not exist, or does not apply to the model."""
    lower_limit: float | None = None
    """The lower end of that interval. None unless the parameter is signed."""
    lower_limit_error: float | None = None
    parameter: str | None = None
    """Which parameter of interest the numbers are of, if there are several."""
    first_prior: FirstPrior | None = None
    """For an order, the case that held, as in `JointPosterior`."""
    median_error: float | None = None
    """Only for a signed parameter, whose median is poorly known if it lies between two modes."""

    @property
    def _length(self) -> float:
        """Of the range between the limits."""
        return (self.upper_limit or 0.0) - (self.lower_limit or 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Robustness(StudyResult):
    """The nominal result, and the result with each choice changed in turn."""

    method: Method
    cl: float
    parameter: Parameter
    """The parameter of interest, or the first of several."""
    variants: tuple[Variant, ...]
    """The first is the nominal one. With several parameters, all of them for each in turn."""
    match: Match | None = None
    family: Family | None = None
    warnings: tuple[str, ...] = ()
    inputs: tuple[InputFile, ...] = ()
    empty_bins: EmptyBins | None = field(default=None, kw_only=True)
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
