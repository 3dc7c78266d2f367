"""Simulated counts of any binned model, and what their posteriors share on the sampled route."""

from dataclasses import replace

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.options import Options
from heprefprior.engines.sampled import marginal_prior
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.chain.problem import SimulatedPrior
from heprefprior.model.binned import Model


def simulate(compiled: Compiled, value: float, toys: int, rng: np.random.Generator) -> Array:
    """Counts, (toys, bins), from the prior predictive distribution at σ = `value`."""
    points = compiled.prior.draw_for_toys(compiled.yields.centre, toys, rng)
    mean = compiled.rates(points).expected(value)
    return rng.poisson(np.maximum(mean, 0).T).astype(np.float64)


def method2_prior(model: Model, value: float, options: Options) -> SimulatedPrior:
    """For toys made at σ = `value`. It does not depend on their counts, so it is made once."""
    # A small margin keeps the prior's share of each toy's error well inside the precision.
    finer = replace(options, precision=options.precision / 2)
    return marginal_prior.information(Compiled(model), value, finer)[0]
