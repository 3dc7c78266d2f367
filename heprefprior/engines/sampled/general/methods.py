"""The three methods on a likelihood that the user wrote."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from heprefprior._types import Array, Method
from heprefprior.engines.sampled.chain.problem import LatestDraws, Prescription, SimulatedPrior
from heprefprior.engines.sampled.general.density import GeneralJoint
from heprefprior.engines.sampled.general.jeffreys import ConditionalJeffreys, MarginalJeffreys
from heprefprior.engines.sampled.general.probe import Probe
from heprefprior.engines.sampled.tails import flat_recipe
from heprefprior.errors import ImproperPosteriorError

_RULES = {"method1": ConditionalJeffreys, "method2": MarginalJeffreys}
_PIECE = 512


def recipe_maker(probe: Probe) -> Callable[[Method], Prescription]:
    decay, joint = probe.decay(), cache(partial(GeneralJoint, probe))

    def recipe(method: Method) -> Prescription:
        lower = probe.power_at_zero(reference=method != "flat")
        if method == "flat":
            return flat_recipe(joint, lower, decay)
        if decay.index <= 0:
            raise ImproperPosteriorError(
                "the likelihood levels off at large σ, so the posterior is improper or depends on "
                "a tail of the prior that cannot be simulated"
            )
        return Prescription(
            joint(1), "flat", lower, decay.index, lambda _, rng: _RULES[method](probe, rng)
        )

    return recipe


def prior_factor(
    probe: Probe, method: Method, rng: np.random.Generator
) -> tuple[SimulatedPrior, Callable[[], LatestDraws], Array]:
    """The marginal prior as a factor, a source of prior draws for it, and the σ that they span."""
    span = np.geomspace(probe.width / 100, 4 * probe.scale, 12)

    def latest() -> LatestDraws:
        values = np.exp(rng.uniform(np.log(span[0]), np.log(span[-1]), _PIECE))
        return LatestDraws(
            values, probe.prior.draw(_PIECE, rng), np.ones(_PIECE), np.arange(_PIECE)
        )

    return _RULES[method](probe, rng), latest, span
