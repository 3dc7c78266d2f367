"""The three methods on a binned model, by the sampled route."""

import copy
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from heprefprior._checks import listed
from heprefprior._notes import Note
from heprefprior._types import Array, Method
from heprefprior.engines.sampled import tails
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.density import BinnedJoint
from heprefprior.engines.sampled.binned.method2 import Information
from heprefprior.engines.sampled.binned.propriety import SignalLoss, check_free_factors
from heprefprior.engines.sampled.chain.problem import (
    Prescription,
    Quantiles,
    SimulatedPrior,
    Weighting,
)
from heprefprior.engines.sampled.chain.run import Run
from heprefprior.errors import ImproperPosteriorError

_NODE_LEVELS = np.array([0.001, 0.1, 0.998])
# If ln S scatters by more than this, reweighting to the flat posterior has too large a variance.
UNCERTAIN_SIGNAL = 0.5


def prescriber(
    compiled: Compiled, counts: Array, run: Run, information: SimulatedPrior | None = None
) -> Callable[[Method], Prescription]:
    """`information` is Method 2's prior, if that is known already."""
    check_once = cache(partial(check_free_factors, compiled, counts))
    joint = BinnedJoint(compiled, counts, 1)
    loss = SignalLoss(compiled, counts, joint, run)
    joint.tail_index = loss.decay("method1", with_data=False).index

    def simulate(quantiles: Quantiles, rng: np.random.Generator) -> SimulatedPrior:
        if information is not None:
            return copy.deepcopy(information)  # refining it must not affect other runs
        return Information(compiled, partial(quantiles, _NODE_LEVELS), rng)

    def prescription(method: Method) -> Prescription:
        check_once()
        lower, decay = _power_at_zero(compiled, counts, method), loss.decay(method)
        if method == "method1":
            return Prescription(joint, Weighting.REFERENCE, [(lower, decay.index)])
        if method == "method2":
            warnings = require_proper_priors(compiled, "Method 2")
            tails.refuse_plateau(decay, "Method 2")
            return Prescription(
                joint, Weighting.FLAT, [(lower, decay.index)], simulate, warnings, one_mode
            )
        own = partial(BinnedJoint, compiled, counts, 0)
        return tails.flat_prescription(
            lambda: own(decay.index - 1) if joint.signal_scatter() > UNCERTAIN_SIGNAL else joint,
            own,
            lower,
            decay,
        )

    return prescription


def one_mode(prior: object) -> tuple[Note, ...]:
    problem = (
        "The posterior has separate modes, and in a model like this Method 2's prior takes each "
        "toy to be in the mode that made it"
    )
    note = Note(
        "prior-of-one-mode", problem, (), "The error leaves that out. Compare with Method 1"
    )
    return (note,) if getattr(prior, "by_chains", False) else ()


def _power_at_zero(compiled: Compiled, counts: Array, method: Method) -> float:
    """p, where cdf ∝ σ^p near zero. Bins with no background at all raise or lower it from 1."""
    rates = compiled.linearisation.rates
    pure = (rates.background[:, 0] == 0) & (rates.signal[:, 0] > 0)
    if rates.floor is not None:
        pure &= ~(rates.floor[:, 0] > 1e-6)
    return float(1 + counts[pure].sum() - (0.5 if method != "flat" and pure.any() else 0))


def require_proper_priors(compiled: Compiled, who: str) -> tuple[Note, ...]:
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
    problem = f"{who} takes free factors as flat within their bounds, so it depends on those bounds"
    return (
        Note(
            "flat-free-factors",
            problem,
            map(repr, free),
            f"To avoid that, give each a prior, {how}",
        ),
    )
