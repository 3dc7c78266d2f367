"""Simulated counts of any binned model, and their posteriors on the sampled route."""

from dataclasses import dataclass, replace

import numpy as np

from heprefprior._types import Array, Method
from heprefprior.engines.options import Options
from heprefprior.engines.sampled import marginal_prior, route
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.chain.problem import SimulatedPrior
from heprefprior.errors import HepRefPriorError
from heprefprior.model.binned import Model
from heprefprior.model.edits import with_observed
from heprefprior.results.posterior import Posterior


def draw_nuisances(compiled: Compiled, count: int, rng: np.random.Generator) -> Array:
    """The nuisance parameters of toys, (parameters, count), drawn from their priors.

    Free factors that have no prior stay at their centres: their bounds are no belief.
    """
    points = compiled.prior.draw(count, rng)
    free = ~np.isfinite(compiled.prior.mean)
    points[free] = compiled.yields.centre[free, None]
    return points


def simulate(compiled: Compiled, value: float, toys: int, rng: np.random.Generator) -> Array:
    """Counts, (toys, bins), from the prior predictive distribution at σ = `value`."""
    mean = compiled.rates(draw_nuisances(compiled, toys, rng)).expected(value)
    return rng.poisson(np.maximum(mean, 0).T).astype(np.float64)


@dataclass(frozen=True, eq=False)
class ToySolver:
    """A picklable function from counts and a seed to the posterior."""

    model: Model
    method: Method
    options: Options
    information: SimulatedPrior | None

    def __call__(self, counts: Array, seed: int) -> Posterior:
        options = replace(self.options, seed=int(seed), progress=False, one_of_many=True)
        model = with_observed(self.model, counts)
        result = route.posteriors(model, [self.method], options, self.information)[self.method]
        if isinstance(result, HepRefPriorError):
            raise result
        return result


def toy_solver(model: Model, method: Method, options: Options, value: float) -> ToySolver:
    """For toys made at σ = `value`. Method 2's prior does not depend on them, and is made once."""
    information = None
    if method == "method2":
        # A small margin keeps the prior's share of each toy's error well inside the precision.
        finer = replace(options, precision=options.precision / 2)
        information = marginal_prior.information(Compiled(model), value, finer)[0]
    return ToySolver(with_observed(model, None), method, options, information)
