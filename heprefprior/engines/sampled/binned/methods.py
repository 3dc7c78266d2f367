"""The three methods on a binned model, by the sampled route."""

import copy
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from heprefprior._checks import listed
from heprefprior._types import Array, Method
from heprefprior.engines.sampled import tails
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.density import BinnedJoint
from heprefprior.engines.sampled.binned.free_factors import check_free_factors
from heprefprior.engines.sampled.binned.method2 import Information, LinearisedInformation
from heprefprior.engines.sampled.binned.propriety import signal_decay
from heprefprior.engines.sampled.chain.problem import Prescription, Quantiles, SimulatedPrior
from heprefprior.errors import ImproperPosteriorError

_NODE_LEVELS = np.array([0.001, 0.1, 0.998])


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
