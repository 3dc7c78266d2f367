"""The peer for workspaces: pyhf on JAX, sampled by NumPyro's NUTS.

It runs in double precision, with one chain on each of two cores and NumPyro's default adaptation.
Method 1 comes from the flat draws by reweighting. The time runs from reading the workspace to the
last draw, so it includes compilation.
"""

import json
import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jsonpatch
import numpy as np

from benchmarks.common import Unavailable, timed

CHAINS = 2
USUAL, SHORT = (500, 2000), (150, 300)
"""The steps of warm-up and of sampling in each chain."""
_BATCHES = 40


@dataclass(frozen=True)
class Run:
    seconds: float
    limits: dict[str, tuple[float, float]]
    """The 95% limit and its Monte Carlo error, for "flat" and "method1"."""


@cache
def _libraries() -> tuple[Any, Any, Any]:
    try:
        import jax
        import numpyro
    except ImportError:
        raise Unavailable('the peer needs JAX and NumPyro: pip install ".[benchmark]"') from None
    import pyhf

    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()
    pyhf.set_backend("jax")
    return jax, numpyro, pyhf


def _sample(
    path: Path, patch: Path | None, patch_name: str | None, steps: tuple[int, int]
) -> tuple[Any, Any]:
    jax, numpyro, pyhf = _libraries()
    specification = json.loads(path.read_text())
    if patch and patch_name:
        specification = pyhf.PatchSet(json.loads(patch.read_text())).apply(
            specification, patch_name
        )
    elif patch:
        specification = jsonpatch.apply_patch(specification, json.loads(patch.read_text()))
    workspace = pyhf.Workspace(specification)
    model = workspace.model()
    config, data = model.config, jax.numpy.array(workspace.data(model))
    initial = jax.numpy.array(config.suggested_init())
    free = np.flatnonzero(~np.array(config.suggested_fixed()))
    others = free[free != config.poi_index]
    low, high = np.array(config.suggested_bounds(), dtype=float)[others].T
    kinds = numpyro.distributions

    def joint() -> None:
        poi = numpyro.sample("poi", kinds.ImproperUniform(kinds.constraints.positive, (), ()))
        rest = numpyro.sample("rest", kinds.Uniform(low, high).to_event(1))
        point = numpyro.deterministic(
            "point", initial.at[others].set(rest).at[config.poi_index].set(poi)
        )
        numpyro.factor("likelihood", model.logpdf(point, data)[0])

    start = numpyro.infer.init_to_value(values={"poi": 1.0, "rest": initial[others]})
    chains = numpyro.infer.MCMC(
        numpyro.infer.NUTS(joint, init_strategy=start),
        num_warmup=steps[0],
        num_samples=steps[1],
        num_chains=CHAINS,
        progress_bar=False,
    )
    chains.run(jax.random.PRNGKey(0))
    return model, np.asarray(chains.get_samples()["point"])


def _limit(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The error is that of the cdf, from batch means, over the density near the limit."""
    low, limit, high = np.quantile(
        values, [0.93, 0.95, 0.97], weights=weights, method="inverted_cdf"
    )
    batches = (weights * ((values <= limit) - 0.95)).reshape(_BATCHES, -1).mean(axis=1)
    cdf_error = batches.std(ddof=1) / math.sqrt(_BATCHES) / weights.mean()
    return float(limit), float(cdf_error * (high - low) / 0.04)


def nuts(path: Path, patch: Path | None, patch_name: str | None, steps: tuple[int, int]) -> Run:
    jax = _libraries()[0]
    jax.clear_caches()  # the programs of earlier workspaces take gigabytes
    seconds, (model, points) = timed(lambda: _sample(path, patch, patch_name, steps))
    poi = model.config.poi_index
    expected = jax.jit(model.expected_actualdata)

    def prior(point: Any) -> float:
        direction = np.arange(point.size) == poi
        mean, raised = (np.asarray(expected(point + k * direction)) for k in (0, 1))
        return math.sqrt(((raised - mean) ** 2 / mean).sum())

    values, weights = points[:, poi], np.array([prior(point) for point in points])
    return Run(
        seconds, {"flat": _limit(values, np.ones_like(values)), "method1": _limit(values, weights)}
    )
