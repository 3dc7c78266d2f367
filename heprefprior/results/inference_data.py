"""A posterior as ArviZ's `InferenceData`, whose functions take all draws to weigh the same."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from heprefprior._checks import optional_module, whole
from heprefprior._moments import effective_size
from heprefprior._types import Array, Indices
from heprefprior._version import __version__
from heprefprior.model.binned import Parameter
from heprefprior.results.posterior_tables import PosteriorResult

EXACT_DRAWS = 4000

_RESERVED = ("", "chain", "draw", "nuisance", "nuisances", "weight")


def to_arviz(
    posterior: PosteriorResult,
    parameters: Sequence[Parameter],
    ppf: Callable[[Array], Array],
    seed: int,
) -> Any:
    """A posterior without draws has one parameter, which is drawn through its `ppf`."""
    rng = np.random.default_rng(whole(seed, "seed", least=0))
    arviz, xarray = (
        optional_module(module, extra="arviz", purpose="The export to ArviZ")
        for module in ("arviz", "xarray")
    )
    draws, count = posterior.draws, len(parameters)
    names = [parameter.name for parameter in parameters]
    attributes = _attributes(posterior, [parameter.unit for parameter in parameters])
    for index, name in enumerate(names):
        if name in _RESERVED or "/" in name:  # netCDF allows no slash
            name = "parameter"
            while name in names:
                name += "_"
            names[index] = name

    def dataset(values: Array, **more: Array) -> Any:
        columns = dict(zip(names, values.T, strict=False)) | more
        variables: dict[str, Any] = {k: (("chain", "draw"), v[None]) for k, v in columns.items()}
        coordinates: dict[str, Any] = {"chain": [0], "draw": np.arange(len(values))}
        if draws is not None and len(draws.names) > count:
            variables["nuisances"] = ("chain", "draw", "nuisance"), values[None, :, count:]
            coordinates["nuisance"] = list(draws.names[count:])
        return xarray.Dataset(variables, coordinates, attributes).copy(deep=True)

    if draws is None:
        return arviz.InferenceData(posterior=dataset(ppf(rng.random((EXACT_DRAWS, 1)))))
    return arviz.InferenceData(
        posterior=dataset(draws.values[_resampled(draws.weights, rng)]),
        weighted_draws=dataset(draws.values, weight=draws.weights),
    )


def _resampled(weights: Array, rng: np.random.Generator) -> Indices:
    """Systematic resampling, to the number (Σw)²/Σw² that the weighted draws are worth."""
    count = round(effective_size(weights))
    cumulative = np.cumsum(weights)
    levels = (rng.random() + np.arange(count)) / count
    return np.searchsorted(cumulative / cumulative[-1], levels, side="right")


def _attributes(posterior: PosteriorResult, units: list[str]) -> dict[str, Any]:
    run = {} if posterior.diagnostics is None else asdict(posterior.diagnostics)
    run = {key: value for key, value in run.items() if value is not None}  # netCDF has no None
    return {
        "inference_library": "heprefprior",
        "inference_library_version": __version__,
        "method": posterior.method,
        "route": posterior.route,
        "unit": units if units[1:] else units[0],
        # netCDF has no truth values.
        **{key: int(value) if isinstance(value, bool) else value for key, value in run.items()},
    }
