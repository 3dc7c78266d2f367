"""The look of a theory prediction, the band of its uncertainty, and its points in a plane."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from heprefprior._checks import floats, listed
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.plot._text import typeset

Uncertainty: TypeAlias = float | tuple[float, float]
"""Relative: the same both ways, or down and up."""
Point: TypeAlias = Sequence[float | Sequence[float]] | Mapping[str, float | Sequence[float]]
Theory: TypeAlias = bool | Point | Mapping[str, Point] | None

THEORY = "#8c1127"
THEORY_BAND: dict[str, Any] = {"color": THEORY, "alpha": 0.25, "linewidth": 0}


def band_factors(uncertainty: object, name: str = "theory_band") -> Array:
    """What multiplies the prediction at the lower and at the upper edge of its band."""
    sizes = floats(uncertainty, name)
    if sizes.ndim == 0:
        sizes = np.repeat(sizes, 2)
    if sizes.shape != (2,) or not (0 <= sizes[0] < 1 and 0 <= sizes[1] < np.inf):
        raise InputError(
            f"{name} must be a relative uncertainty, such as 0.1 for 10%, or a pair (down, up) of "
            f"them, with none negative and down below 1; got {uncertainty!r}"
        )
    return np.array([1 - sizes[0], 1 + sizes[1]])


def theory_points(
    theory: Any, shown: Sequence[Parameter], known: Sequence[str]
) -> dict[str, Array]:
    """By label, each shown parameter's value and the ends of its error bar, (parameters, 3)."""
    if theory is None or theory is False:
        return {}
    if theory is True:
        theory = [0.0 if parameter.signed else parameter.reference for parameter in shown]
    if not isinstance(theory, Mapping) or theory.keys() & set(known):
        theory = {"Theory": theory}
    names, points = [parameter.name for parameter in shown], {}
    for label, point in theory.items():
        values = point
        if isinstance(point, Mapping) and set(names) <= point.keys() <= set(known):
            values = [point[name] for name in names]
        if not isinstance(values, list | tuple | np.ndarray) or len(values) != len(names):
            raise InputError(
                f"theory: {label!r} needs a value for each of {listed(names)}, by name or in this "
                f"order; got {point!r}"
            )
        rows = [_with_errors(*pair, label) for pair in zip(values, shown, strict=True)]
        points[typeset(label, "theory")] = np.array(rows)
    return points


def _with_errors(given: object, parameter: Parameter, label: str) -> list[float]:
    where = f"theory: {parameter.name!r} of {label!r}"
    numbers = np.atleast_1d(floats(given, where))
    valid = numbers.ndim == 1 and 1 <= numbers.size <= 3 and np.isfinite(numbers).all()
    if not valid or (numbers[int(parameter.signed) :] < 0).any():
        raise InputError(
            f"{where} must be a value, (value, error) or (value, down, up), where only the value "
            f"of a signed parameter may be negative; got {given!r}"
        )
    value, *errors = numbers.tolist()
    errors = errors or [0.0]
    return [value, value - errors[0], value + errors[-1]]
