"""A likelihood that the user writes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.model.modifiers import Nuisance
from heprefprior.model.priors import Normal, PositivePrior


@dataclass(frozen=True, eq=False, kw_only=True)
class Likelihood:
    """Any model of a parameter σ ≥ 0, given by a log-likelihood and a simulator.

    `posterior` and `prior` take it in place of a `Model`.

    Args:
        observed: One data set, in whatever form the two functions use.
        log_likelihood: A function of one data set, of values of σ of shape (points,), and of the
            nuisance parameters by name, of that shape too. It returns (points,). Terms in the
            data alone may be left out.
        simulate: A function of one σ, of one value of each nuisance parameter, and of a numpy
            generator. It returns a data set.
        priors: The priors of the nuisance parameters, by name. A prior with k entries is k
            parameters, which add a last axis of length k.
        compact_sets: A function of one value of each nuisance parameter and of a size. It returns
            the lower and upper end of an interval of σ. The intervals must grow with the size to
            fill all σ > 0. Method 1 normalises its conditional prior on them, and no other method
            uses them.
        name: What the parameter of interest is called.
        unit: Its unit, such as "fb".

    Example:
        >>> import numpy as np
        >>> import heprefprior as hrp
        >>> measurement = hrp.Likelihood(
        ...     observed=9.0,
        ...     log_likelihood=lambda x, value, nuisances: (
        ...         -0.5 * ((x - value) / nuisances["width"]) ** 2 - np.log(nuisances["width"])
        ...     ),
        ...     simulate=lambda value, nuisances, rng: rng.normal(value, nuisances["width"]),
        ...     priors={"width": hrp.Gamma(25, 25)},
        ...     compact_sets=lambda nuisances, size: (0, size),
        ... )
        >>> round(float(hrp.posterior(measurement, precision=0.02).ppf(0.5)), 1)
        9.0
    """

    observed: Any
    log_likelihood: Callable[[Any, Array, Mapping[str, Array]], ArrayLike]
    simulate: Callable[[float, Mapping[str, Any], np.random.Generator], Any]
    priors: Mapping[str, Normal | PositivePrior] = field(default_factory=dict)
    compact_sets: Callable[[Mapping[str, Any], float], tuple[ArrayLike, ArrayLike]] | None = None
    name: str = "σ"
    unit: str = ""

    def __post_init__(self) -> None:
        for name in ("log_likelihood", "simulate"):
            if not callable(getattr(self, name)):
                raise InputError(f"Likelihood: {name} must be a function")
        if not (self.compact_sets is None or callable(self.compact_sets)):
            raise InputError(
                "Likelihood: compact_sets must be a function of the nuisance parameters and a "
                "size, such as lambda nuisances, size: (0, size)"
            )
        if not isinstance(self.priors, Mapping):
            raise InputError("Likelihood: priors must map names to priors")
        for name, prior in self.priors.items():
            if not isinstance(prior, Normal | PositivePrior) or len(_shape(prior)) > 1:
                raise InputError(
                    f"Likelihood: the prior of {name!r} must be a Gamma, LogNormal, Normal or "
                    f"TruncatedNormal with one entry or a flat list of them; got {prior!r}"
                )
        object.__setattr__(self, "priors", dict(self.priors))

    @property
    def _parameter(self) -> Parameter:
        return Parameter(self.name, self.unit, 1.0)

    def _nuisances(self) -> list[Nuisance]:
        nuisances = []
        for name, prior in self.priors.items():
            if isinstance(prior, Normal):
                nuisances.append(Nuisance(name, prior, prior.loc))
                continue
            for index in np.ndindex(_shape(prior)):
                one = type(prior)(*(parameter[index] for parameter in prior._parameters()))
                label = f"{name}[{index[0]}]" if index else name
                nuisances.append(Nuisance(label, one, float(one.mean()), (0.0, math.inf)))
        return nuisances

    def _by_name(self, values: Array) -> dict[str, Array]:
        """From (parameters, ...) to what the user's functions take."""
        named, row = {}, 0
        for name, prior in self.priors.items():
            shape = _shape(prior)
            named[name] = values[row : row + shape[0]].T if shape else values[row]
            row += math.prod(shape)
        return named

    def _toy(self, value: float, nuisances: Array, rng: np.random.Generator) -> object:
        try:
            return self.simulate(value, self._by_name(nuisances), rng)
        except ValueError as error:
            raise InputError(
                f"Likelihood: simulate failed at σ = {value:g} ({error}). It must work for every "
                "σ above 0; map a bounded parameter to one that runs over [0, ∞)"
            ) from error

    def _compact_set(self, nuisances: Array, size: float) -> tuple[float, float]:
        """The ends of the set at one point, (parameters,). What lies below zero is cut off."""
        assert self.compact_sets is not None
        named = self._by_name(nuisances.copy())

        def refusal(problem: str) -> InputError:
            point = {name: value.tolist() for name, value in named.items()}
            return InputError(f"Likelihood: at size = {size:g}, {point}, compact_sets {problem}")

        try:
            try:
                given = self.compact_sets(named, size)
            except (IndexError, TypeError):  # it may be written for arrays, as log_likelihood is
                given = self.compact_sets(self._by_name(nuisances[:, None].copy()), size)
        except Exception as error:
            raise refusal(f"failed with {error!r}") from error
        try:
            low, high = (float(np.asarray(end).item()) for end in given)
        except (TypeError, ValueError):
            low = high = math.nan
        if not (math.isfinite(low) and math.isfinite(high)):
            raise refusal(f"must return two finite numbers, the ends of the set; got {given!r}")
        return max(low, 0.0), high

    def _evaluate(self, data: object, value: Array, nuisances: Array) -> Array:
        """ln L at σ of shape (points,) and nuisance parameters of shape (parameters, points)."""
        result = np.asarray(self.log_likelihood(data, value, self._by_name(nuisances)), np.float64)
        if result.shape != value.shape:
            raise InputError(
                f"Likelihood: log_likelihood must return one number per point, of shape "
                f"{value.shape}; got {result.shape}"
            )
        return result


def _shape(prior: Normal | PositivePrior) -> tuple[int, ...]:
    return () if isinstance(prior, Normal) else prior._parameters()[0].shape
