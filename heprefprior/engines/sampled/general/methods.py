"""The three methods on a likelihood that the user wrote."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from heprefprior._checks import listed
from heprefprior._types import Method
from heprefprior.engines.sampled.chain.problem import Prescription, SimulatedPrior, Weighting
from heprefprior.engines.sampled.general.compact_sets import Normalisation, growing_sizes
from heprefprior.engines.sampled.general.density import GeneralJoint
from heprefprior.engines.sampled.general.method1 import ConditionalJeffreys
from heprefprior.engines.sampled.general.method2 import marginal_jeffreys
from heprefprior.engines.sampled.general.probe import Probe, require_information
from heprefprior.engines.sampled.tails import HEAVY_TAIL, flat_prescription
from heprefprior.errors import ImproperPosteriorError

_LEAST_INDEX = 0.05  # a tail index with a measured power in it cannot be told from 0 below this


def _normalisation(probe: Probe, method: Method) -> Normalisation | None:
    """Without nuisance parameters the sets are only checked, since they change nothing."""
    if method != "method1" or probe.likelihood.compact_sets is None:
        return None
    sizes = growing_sizes(probe)
    return Normalisation(probe, sizes) if probe.prior.size else None


def _rule(
    probe: Probe, method: Method, normalisation: Normalisation | None, rng: np.random.Generator
) -> SimulatedPrior:
    if method == "method2":
        return marginal_jeffreys(probe, rng)
    return ConditionalJeffreys(probe, rng, normalisation)


def simulated_prior(probe: Probe, method: Method, rng: np.random.Generator) -> SimulatedPrior:
    """A method's prior of σ, to be refined with draws from the nuisance priors."""
    if normalisation := _normalisation(probe, method):
        normalisation.require_integrable(posterior=False)
    return _rule(probe, method, normalisation, rng)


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
        own = decay
        if normalisation := _normalisation(probe, method):
            own = probe.decay(normalisation.growth)
            if own.causes and own.index < _LEAST_INDEX:
                raise ImproperPosteriorError(
                    "the posterior of Method 1 is improper with these compact_sets: their "
                    f"normalisation favours small values of {listed(own.causes)}, which make up "
                    "for any large σ. Use sets that bound the signal yield instead of σ, or a "
                    "prior that vanishes faster at zero"
                )
            normalisation.require_integrable(posterior=True)
        heavier = own.index < min(decay.index, HEAVY_TAIL)
        return Prescription(
            joint(1 + own.index - decay.index, own.index) if heavier else reference(),
            Weighting.FLAT,
            [(lower, own.index)],
            lambda _, rng: _rule(probe, method, normalisation, rng),
        )

    return prescription
