"""The three methods on a likelihood that the user wrote."""

from collections.abc import Callable
from functools import cache, partial

from heprefprior._types import Method
from heprefprior.engines.sampled.chain.problem import Prescription, Weighting
from heprefprior.engines.sampled.general.density import GeneralJoint
from heprefprior.engines.sampled.general.jeffreys import ConditionalJeffreys, MarginalJeffreys
from heprefprior.engines.sampled.general.probe import Probe
from heprefprior.engines.sampled.tails import flat_prescription
from heprefprior.errors import ImproperPosteriorError

RULES = {"method1": ConditionalJeffreys, "method2": MarginalJeffreys}


def prescriber(probe: Probe) -> Callable[[Method], Prescription]:
    decay, joint = probe.decay(), cache(partial(GeneralJoint, probe))
    reference = partial(joint, 1, decay.index)

    def prescription(method: Method) -> Prescription:
        lower = probe.power_at_zero(reference=method != "flat")
        if method == "flat":
            return flat_prescription(reference, partial(joint, 0), lower, decay)
        if decay.index <= 0:
            raise ImproperPosteriorError(
                "the likelihood levels off at large σ, so the posterior is improper or depends on "
                "a tail of the prior that cannot be simulated"
            )
        return Prescription(
            reference(),
            Weighting.FLAT,
            lower,
            decay.index,
            lambda _, rng: RULES[method](probe, rng),
        )

    return prescription
