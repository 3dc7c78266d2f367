"""A peer for workspaces: pyhf on JAX, sampled by NumPyro's NUTS.

It runs in double precision, with NumPyro's default adaptation.
"""

from functools import cache
from typing import Any

import numpy as np

from benchmarks.common import Unavailable, timed
from benchmarks.peers import CHAINS, Run, Steps, limits
from benchmarks.published import Workspace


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


def _sample(source: Workspace, steps: Steps) -> tuple[Any, Any]:
    jax, numpyro, pyhf = _libraries()
    workspace = pyhf.Workspace(source.patched())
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


def nuts(workspace: Workspace, steps: Steps) -> Run:
    jax = _libraries()[0]
    seconds, (model, points) = timed(lambda: _sample(workspace, steps))
    return Run(seconds, limits(points, model.config.poi_index, jax.jit(model.expected_actualdata)))
