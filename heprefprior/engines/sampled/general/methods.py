"""The three methods on a likelihood that the user wrote."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from heprefprior._types import Method
from heprefprior.engines.sampled.chain.problem import Prescription, SimulatedPrior, Weighting
from heprefprior.engines.sampled.general.density import GeneralJoint
from heprefprior.engines.sampled.general.method1 import ConditionalJeffreys
from heprefprior.engines.sampled.general.method2 import marginal_jeffreys
from heprefprior.engines.sampled.general.probe import Probe
from heprefprior.engines.sampled.general.regularity import require_information
from heprefprior.engines.sampled.tails import flat_prescription
from heprefprior.errors import ImproperPosteriorError

RULES: dict[Method, Callable[[Probe, np.random.Generator], SimulatedPrior]] = {
    "method1": ConditionalJeffreys,
    "method2": marginal_jeffreys,
}


def prescriber(probe: Probe) -> Callable[[Method], Prescription]:
    decay, joint = probe.decay(), cache(partial(GeneralJoint, probe))
    reference = partial(joint, 1, decay.index)

    def prescription(method: Method) -> Prescription:
        if method != "flat":
            require_information(probe)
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
