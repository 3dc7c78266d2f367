"""The three methods on a likelihood that the user wrote."""

from collections.abc import Callable
from functools import cache, partial

from heprefprior._types import Method
from heprefprior.engines.sampled.chain.problem import Prescription
from heprefprior.engines.sampled.general.density import GeneralJoint
from heprefprior.engines.sampled.general.jeffreys import ConditionalJeffreys, MarginalJeffreys
from heprefprior.engines.sampled.general.probe import Probe
from heprefprior.engines.sampled.tails import flat_recipe
from heprefprior.errors import ImproperPosteriorError

RULES = {"method1": ConditionalJeffreys, "method2": MarginalJeffreys}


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
            joint(1), "flat", lower, decay.index, lambda _, rng: RULES[method](probe, rng)
        )

    return recipe
