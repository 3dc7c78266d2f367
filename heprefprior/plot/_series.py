"""Several results in one plot: their names in the legend, and which look each one gets."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from heprefprior._types import ALL_METHODS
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


class Series(NamedTuple, Generic[_Result]):
    result: _Result
    name: str
    look: int
    """Its colour, dashes and marker. A method keeps its own from plot to plot."""


def series(
    results: _Result | Iterable[_Result] | Mapping[str, _Result], kind: type[_Result]
) -> list[Series[_Result]]:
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
