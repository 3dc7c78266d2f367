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
    """

    observed: Any
    """One data set, in whatever form the two functions use."""
    log_likelihood: Callable[[Any, Array, Mapping[str, Array]], ArrayLike]
    """Takes one data set, values of σ of shape (points,) and the nuisance parameters by name, of
    that shape too, and returns (points,). Terms in the data alone may be left out."""
    simulate: Callable[[float, Mapping[str, Any], np.random.Generator], Any]
    """Takes one σ, one value of each nuisance parameter and a generator; returns a data set."""
    priors: Mapping[str, Normal | PositivePrior] = field(default_factory=dict)
    """A prior with k entries is k parameters, which add a last axis of length k."""
    name: str = "σ"
    unit: str = ""

    def __post_init__(self) -> None:
        for name in ("log_likelihood", "simulate"):
            if not callable(getattr(self, name)):
                raise InputError(f"Likelihood: {name} must be a function")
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
