"""The three methods on a binned model, by the sampled route."""

import copy
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from heprefprior._checks import listed
from heprefprior._types import Array, Method
from heprefprior.engines import formulas
from heprefprior.engines.sampled import tails
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.density import BinnedJoint
from heprefprior.engines.sampled.binned.free_factors import check_free_factors
from heprefprior.engines.sampled.binned.method2 import Information, LinearisedInformation
from heprefprior.engines.sampled.binned.propriety import signal_decay
from heprefprior.engines.sampled.chain.problem import Prescription, Quantiles, SimulatedPrior
from heprefprior.errors import ImproperPosteriorError

_NODE_LEVELS = np.array([0.001, 0.1, 0.998])
_PRIOR_DRAWS = (256, 8192)
_PRIOR_ENTRIES = 4_000_000


def recipe_maker(
    compiled: Compiled, counts: Array, information: SimulatedPrior | None = None
) -> Callable[[Method], Prescription]:
    """`information` is Method 2's prior, if that is known already."""
    decay = signal_decay(compiled, counts)
    joint = cache(partial(BinnedJoint, compiled, counts))
    check_once = cache(partial(check_free_factors, compiled, counts))

    def simulate(quantiles: Quantiles, rng: np.random.Generator) -> SimulatedPrior:
        if information is not None:
            return copy.deepcopy(information)  # refining it must not affect other runs
        guide = LinearisedInformation(compiled)
        span = quantiles(_NODE_LEVELS, lambda value: guide(value) / 2)
        return Information(compiled, guide, span, rng)

    def recipe(method: Method) -> Prescription:
        check_once()
        lower = tails.power_at_zero(compiled, counts, reference=method != "flat")
        if method == "method1":
            return Prescription(joint(1), "method1", lower, decay.index)
        if method == "method2":
            warnings = require_proper_priors(compiled, "Method 2")
            tails.refuse_plateau(decay, "Method 2")
            return Prescription(joint(1), "flat", lower, decay.index, simulate, warnings)
        return tails.flat_recipe(joint, lower, decay)

    return recipe


def require_proper_priors(compiled: Compiled, who: str) -> tuple[str, ...]:
    """Refuse free factors without bounds; the warning about those with bounds."""
    pairs = zip(compiled.yields.layout.named, compiled.prior.improper, strict=False)
    free = {n.name: improper for n, improper in pairs if n.prior is None and (n.free or improper)}
    how = "as in priors={NAME: Gamma.from_estimate(1, 0.3)}, or with --prior on the command line"
    if unbounded := [name for name, improper in free.items() if improper]:
        raise ImproperPosteriorError(
            f"{who} needs proper priors, but the free factors {listed(unbounded)} have no bounds. "
            f"Give each a prior, {how}"
        )
    if not free:
        return ()
    return (
        f"{who} takes the free factors {listed(list(free))} as flat within their bounds, so it "
        f"depends on those bounds. To avoid that, give each a prior, {how}.",
    )


def method1_prior(compiled: Compiled, rng: np.random.Generator) -> Callable[[Array], Array]:
    """E[√X] under the nuisance priors, on one set of draws for all σ."""
    count = int(np.clip(_PRIOR_ENTRIES // compiled.yields.size, *_PRIOR_DRAWS))
    rates = compiled.yields.rates(compiled.prior.draw(count, rng))

    def at(value: float) -> float:
        mean = rates.expected(value)
        if value == 0 and ((mean == 0) & (rates.signal > 0)).any():
            return np.inf
        slope = rates.slope(value, mean) * (mean > 0)
        # A draw whose negative background all but cancels the signal would leave a spike.
        mean = np.maximum(mean, value * np.abs(slope) / 4)
        return float(formulas.conditional_prior(slope, mean).mean())

    return lambda values: np.array([at(value) for value in values])


def method2_prior(
    compiled: Compiled, reach: float, rng: np.random.Generator
) -> tuple[SimulatedPrior, Array]:
    """√I as a factor, from zero to well past σ = `reach`, and values of σ that span that range."""
    span = np.geomspace(compiled.sensitivity / 100, 2 * reach + 8 * compiled.sensitivity, 12)
    return Information(compiled, LinearisedInformation(compiled), span[[0, 3, -1]], rng), span
