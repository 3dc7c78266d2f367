"""The factors and constraints that ROOT's HistFactory makes, whichever format names them."""

import math
import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from heprefprior._notes import Notes
from heprefprior._types import Array, Indices
from heprefprior.errors import InputError
from heprefprior.model.channel import Sample, Scaling
from heprefprior.model.compiled.tables import LEAST_NORMSYS, normsys_polynomials
from heprefprior.model.modifiers import Formula, Nuisance
from heprefprior.model.priors import Gamma, Normal
from heprefprior.readers.ntuples.expression import Expression
from heprefprior.readers.signals import product

Constraint: TypeAlias = Literal["Gaussian", "Poisson"]
CONSTRAINTS: dict[str, Constraint] = {
    "Gaussian": "Gaussian",
    "Gauss": "Gaussian",
    "Poisson": "Poisson",
    "Pois": "Poisson",
}
SHAPE_FACTOR_BOUNDS = (0.0, 1000.0)

WIDTHS_ABOVE = 5.0  # where ROOT ends the range of a constrained per-bin factor
_WIDTH_LIMITS = (1e-100, 1e100)  # beyond them, τ = 1/width² is no usable float
_SQUARE = re.compile(r"\b(?:pow|TMath::Power)\((\w+),2(?:\.0?)?\)")
_WHOLE_QUOTIENT = re.compile(r"(?<![\w.@])\d+\s*/\s*\d+(?![\w.])")


def bin_factor(name: str, width: float, constraint: Constraint, threshold: float = 0.0) -> Nuisance:
    """The factor of one bin, for a relative uncertainty. Below the threshold it is constant."""
    if not width < _WIDTH_LIMITS[1]:
        raise InputError(f"parameter {name!r}: the relative uncertainty cannot be {width:g}")
    if width < _WIDTH_LIMITS[0]:
        return Nuisance(name, None, 1.0, (0.0, 10.0), fixed=True, mc_stat=True, start=1.0)
    prior = Normal(1.0, width) if constraint == "Gaussian" else Gamma(width**-2 + 1, width**-2)
    bounds = (0.0, 1 + WIDTHS_ABOVE * width)
    return Nuisance(name, prior, 1.0, bounds, width < threshold, mc_stat=True, start=1.0)


def free_factor(name: str, value: float, bounds: tuple[float, float]) -> Nuisance:
    return with_value(Nuisance(name, None, value, bounds, free=True), value)


def with_value(parameter: Nuisance, value: float, *, fixed: bool = False) -> Nuisance:
    """The parameter set to a value. Where a constraint gives the centre, that is only a start."""
    low, high = parameter.bounds
    fixed = fixed or parameter.fixed or low == high
    if not (math.isfinite(value) and (fixed or low <= value <= high)):
        raise InputError(
            f"parameter {parameter.name!r} starts at {value:g}, outside its bounds "
            f"[{low:g}, {high:g}]"
        )
    centre = value if fixed or parameter.prior is None else parameter.centre
    return replace(parameter, centre=centre, start=value, fixed=fixed)


def with_auxiliary(parameter: Nuisance, value: float) -> Nuisance:
    """The parameter with another result of the auxiliary measurement that constrains it."""
    prior = parameter.prior
    if isinstance(prior, Gamma):
        moved = replace(parameter, prior=Gamma(value + 1, prior.rate))
        return moved.centred_on(value / prior.rate.item())
    if isinstance(prior, Normal):
        return replace(parameter, prior=replace(prior, loc=value)).centred_on(value)
    return parameter


def positive_side(factor: float, where: str, notes: Notes) -> float:
    """One side of a normsys. ROOT takes zero, which the least positive number stands for."""
    if not math.isfinite(factor):
        raise InputError(f"{where}: the factor cannot be {factor:g}")
    if factor < 0:
        notes.add("negative-normsys", "A negative normalisation factor", where, "It is read as 0")
    return factor if factor > 0 else sys.float_info.epsilon


def clipped(sample: Sample) -> Sample:
    """The sample as ROOT has it once it has a shape variation: never below zero."""
    return replace(sample, morphing="clipped", morphing_floor=0.0)


def root_bins(shape: Sequence[int]) -> Indices:
    """Where each bin is in ROOT's lists of factors, which run through x first, and ours last."""
    return np.arange(math.prod(shape)).reshape(tuple(shape)[::-1]).T.ravel()


def bin_suffixes(shape: Sequence[int]) -> list[str]:
    """What follows "_bin_" in ROOT's name of each bin's factor: its number along each axis."""
    return ["_".join(map(str, index)) for index in np.ndindex(*shape)]


@dataclass(frozen=True)
class TransformedNormsys:
    """A normsys at α = (β − 1)/width. β is the parameter, or (1 + width) to its power."""

    down: float
    up: float
    width: float
    log_normal: bool

    def __call__(self, parameter: Array) -> Array:
        beta = (1 + self.width) ** parameter if self.log_normal else parameter
        alpha = (beta - 1) / self.width
        inside = np.clip(alpha, -1, 1)
        coefficients = normsys_polynomials(np.array([self.down]), np.array([self.up]))[0]
        polynomial = np.maximum(np.polyval([*coefficients[::-1], 1.0], inside), LEAST_NORMSYS)
        side = np.where(alpha < 0, self.down, self.up)
        return np.asarray(polynomial * side ** np.abs(alpha - inside))


@dataclass(frozen=True)
class _Function:
    expression: Expression

    def __call__(self, *values: Array) -> Array:
        columns = dict(zip(self.expression.branches, map(np.ravel, values), strict=True))
        result = self.expression.evaluate(columns, values[0].size).values
        return result.reshape(values[0].shape)


def function_factor(name: str, text: str) -> Formula:
    """A factor that is an expression in the names of parameters."""
    if found := _WHOLE_QUOTIENT.search(text):
        raise InputError(
            f"function {name!r}: C++ rounds {found[0]} down to a whole number. Write the number "
            "that is meant with a decimal point"
        )
    expression = Expression(text, f"function {name!r}")
    if not expression.branches:
        raise InputError(f"function {name!r} depends on no parameter")
    return Formula(name, expression.branches, _Function(expression))


def function_product(formula: Formula) -> Scaling:
    """The factors of a function that is a product of one or two parameters; else none."""
    if not isinstance(formula.function, _Function):
        return ()
    expression = formula.function.expression
    text = _SQUARE.sub(r"\1^2", "".join(expression.text.split()).removesuffix("+0"))
    names = dict(zip(expression.branches, formula.nuisances, strict=True))
    with suppress(InputError, KeyError):
        if not re.search(r"\w\(|\)(\^|\*\*)", text):  # without which brackets change nothing
            return tuple(names[name] for name in product(re.sub("[()]", "", text)) or ())
    return ()


def check_finite(function: Formula, parameters: Mapping[str, Nuisance]) -> None:
    if not math.isfinite(function.at_centres(parameters)):
        raise InputError(f"function {function.name!r} is not finite at its parameters' values")
