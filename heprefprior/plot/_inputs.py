"""What the plots are given, checked: one or several results, names, ranges and theory bands."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from heprefprior._checks import closest, floats
from heprefprior._types import ALL_METHODS, Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.plot._text import plain, symbol
from heprefprior.results.reports import NOT_CONVERGED, converged
from heprefprior.results.tables import METHOD_NAMES

LEGEND_NAMES = METHOD_NAMES | {
    method: f"Reference prior ({METHOD_NAMES[method]})" for method in ("method1", "method2")
}

_HINTS = {
    ("Posterior", "JointPosterior"): ". Draw its `marginal(name)`, its `contours` or its `corner`",
    ("JointPosterior", "Posterior"): ". One parameter is drawn by `posterior`",
}

_Result = TypeVar("_Result")
Several: TypeAlias = _Result | Iterable[_Result] | Mapping[str, _Result]
Uncertainty: TypeAlias = float | tuple[float, float]
"""Relative: the same both ways, or down and up."""


class Series(NamedTuple, Generic[_Result]):
    result: _Result
    name: str
    look: int
    """Its colour, dashes and marker. A method keeps its own from plot to plot."""


def require(given: object, kind: Any, wanted: str = "") -> None:
    """Refuse anything but a result of this class, or of this union, which is called `wanted`."""
    if not isinstance(given, kind):
        wanted = wanted or f"a {kind.__name__}"
        raise InputError(f"this plot takes {wanted}; got {type(given).__name__}")


def require_names(names: Iterable[object], known: Collection[str], complaint: str) -> None:
    """Refuse a name that is not known, and offer the nearest that are."""
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise InputError(f"{complaint} {name!r}. {closest(str(name), known)}")


def series(results: Several[_Result], kind: type[_Result]) -> list[Series[_Result]]:
    """One result, a list or a mapping, checked and named."""
    items: list[tuple[Any, Any]]
    if isinstance(results, Mapping):
        items = list(results.items())
    else:
        many = isinstance(results, Iterable) and not isinstance(results, str | kind)
        items = [(None, result) for result in (results if many else [results])]  # type: ignore[union-attr]
    if not items or not all(isinstance(result, kind) for _, result in items):
        found = ", ".join(sorted({type(result).__name__ for _, result in items})) or "nothing"
        hint = _HINTS.get((kind.__name__, found), "")
        raise InputError(
            f"this plot takes a {kind.__name__}, or a list or mapping of them; got {found}{hint}"
        )
    methods = [result.method for _, result in items]
    distinct = len(set(methods)) == len(methods)
    names, made = [_legend_name(result) for _, result in items], []
    for index, ((key, result), name) in enumerate(zip(items, names, strict=True)):
        if key is not None and key != result.method:
            name = plain(str(key))
        elif len(set(names)) < len(names):
            name = f"{name}, no. {index + 1}"
        look = ALL_METHODS.index(result.method) if distinct else index
        made.append(Series(result, marked(name, result), look))
    return made


def _legend_name(result: Any) -> str:
    if (first := getattr(result, "first", None)) is None:
        return LEGEND_NAMES[result.method]
    parameter = result.parameters[result.names.index(first)]
    return f"Reference prior ({METHOD_NAMES[result.method]}, {symbol(parameter)} first)"


def marked(name: str, result: object) -> str:
    """What a legend calls a result. A plot travels without the warnings, so it repeats this one."""
    return name if converged(result) else f"{name} ({NOT_CONVERGED})"


def common_parameter(results: Sequence[Any]) -> Parameter:
    """The parameter of results that are to share an axis."""
    units = {result.parameter.unit for result in results}
    if len(units) > 1:
        raise InputError(f"results in different units cannot share an axis: {sorted(units)}")
    # A signed one decides, since the axis must reach below zero for it.
    parameter: Parameter = max((result.parameter for result in results), key=lambda p: p.signed)
    return parameter


def refuse_signed(parameter: Parameter, option: str) -> None:
    """For an option that needs a logarithmic scale of the parameter."""
    if parameter.signed:
        raise InputError(f"{option} needs positive values, and {parameter.name!r} is signed")


def checked_range(
    given: object, parameter: Parameter, *, log: bool = False, name: str = "x_range"
) -> tuple[float, float]:
    if log:
        refuse_signed(parameter, "log_x")
    ends = floats(given, name)
    rising = ends.shape == (2,) and -np.inf < ends[0] < ends[1] < np.inf
    if not rising or (ends[0] < 0 and not parameter.signed) or (log and ends[0] == 0):
        least = "" if parameter.signed else " above 0" if log else " from 0 up"
        raise InputError(f"{name} must be two rising numbers{least}; got {given!r}")
    return float(ends[0]), float(ends[1])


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
