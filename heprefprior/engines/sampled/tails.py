"""What a model's behaviour at zero and at infinity means for each posterior."""

from collections.abc import Callable
from dataclasses import dataclass

from heprefprior._checks import listed
from heprefprior._types import Array
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.chain.problem import Joint, Prescription
from heprefprior.errors import ImproperPosteriorError

# Below this index, reweighting to the flat posterior has too large a variance.
_HEAVY_TAIL = 8.0


@dataclass(frozen=True)
class Decay:
    """The marginal likelihood falls like σ^(−index)."""

    index: float
    causes: tuple[str, ...]
    """The parameters that suppress the signal at that price."""
    plateau: bool = False
    """Whether it falls only to a constant, because the signal can be exactly zero. Method 1 gives
    such nuisance parameters no weight."""


def refuse_plateau(decay: Decay, who: str) -> None:
    if decay.plateau:
        raise ImproperPosteriorError(
            f"the posterior of {who} is improper: the shape variations {listed(decay.causes)} can "
            "take the whole signal to zero, where the likelihood does not fall with σ. Use Method "
            "1, or narrower bounds for them"
        )


def flat_recipe(joint: Callable[[int], Joint], lower_power: float, decay: Decay) -> Prescription:
    """The flat posterior, if it is proper. `joint` gives the density to sample, from its power."""
    refuse_plateau(decay, "the flat prior")
    if decay.index <= 1 and not decay.causes:
        raise ImproperPosteriorError(
            f"the flat-prior posterior is improper: the likelihood falls only like "
            f"σ^(−{decay.index:g}). Use a reference prior"
        )
    if decay.index <= 1:
        raise ImproperPosteriorError(
            f"the flat-prior posterior is improper: the priors of {listed(decay.causes)} let the "
            f"whole signal vanish, so the likelihood falls only like σ^(−{decay.index:g}). Use a "
            "reference prior, or a prior for the efficiency that vanishes at zero"
        )
    return Prescription(
        joint(int(decay.index >= _HEAVY_TAIL)), "flat", lower_power, decay.index - 1
    )


def power_at_zero(compiled: Compiled, counts: Array, *, reference: bool) -> float:
    """p, where cdf ∝ σ^p near zero. Bins with no background at all raise or lower it from 1."""
    rates = compiled.linearisation.rates
    pure = (rates.background[:, 0] == 0) & (rates.signal[:, 0] > 0)
    if rates.floor is not None:
        pure &= ~(rates.floor[:, 0] > 1e-6)
    return float(1 + counts[pure].sum() - (0.5 if reference and pure.any() else 0))
