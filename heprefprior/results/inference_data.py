"""A posterior as ArviZ's `InferenceData`, whose functions take all draws to weigh the same."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from heprefprior._checks import optional_module, whole
from heprefprior._types import Array, Indices
from heprefprior._version import __version__

if TYPE_CHECKING:
    from heprefprior.results.posterior import Posterior

EXACT_DRAWS = 4000

_RESERVED = ("", "chain", "draw", "nuisance", "nuisances", "weight")


def to_arviz(posterior: "Posterior", seed: int) -> Any:
    rng = np.random.default_rng(whole(seed, "seed", least=0))
    arviz, xarray = (
        optional_module(module, extra="arviz", purpose="The export to ArviZ")
        for module in ("arviz", "xarray")
    )
    name, draws = posterior.parameter.name, posterior.draws
    name = "parameter" if name in _RESERVED or "/" in name else name  # netCDF allows no slash

    def dataset(values: Array, **more: Array) -> Any:
        columns = {name: values[:, 0], **more}
        variables: dict[str, Any] = {k: (("chain", "draw"), v[None]) for k, v in columns.items()}
        coordinates: dict[str, Any] = {"chain": [0], "draw": np.arange(len(values))}
        if draws is not None and len(draws.names) > 1:
            variables["nuisances"] = ("chain", "draw", "nuisance"), values[None, :, 1:]
            coordinates["nuisance"] = list(draws.names[1:])
        return xarray.Dataset(variables, coordinates, _attributes(posterior)).copy(deep=True)

    if draws is None:
        return arviz.InferenceData(posterior=dataset(posterior.ppf(rng.random((EXACT_DRAWS, 1)))))
    return arviz.InferenceData(
        posterior=dataset(draws.values[_resampled(draws.weights, rng)]),
        weighted_draws=dataset(draws.values, weight=draws.weights),
    )


def _resampled(weights: Array, rng: np.random.Generator) -> Indices:
    """Systematic resampling, to the number (Σw)²/Σw² that the weighted draws are worth."""
    count = round(float(weights.sum() ** 2 / (weights @ weights)))
    cumulative = np.cumsum(weights)
    levels = (rng.random() + np.arange(count)) / count
    return np.searchsorted(cumulative / cumulative[-1], levels, side="right")


def _attributes(posterior: "Posterior") -> dict[str, Any]:
    run = {} if posterior.diagnostics is None else asdict(posterior.diagnostics)
    return {
        "inference_library": "heprefprior",
        "inference_library_version": __version__,
        "method": posterior.method,
        "route": posterior.route,
        "unit": posterior.parameter.unit,
        # netCDF has no truth values.
        **{key: int(value) if isinstance(value, bool) else value for key, value in run.items()},
    }
