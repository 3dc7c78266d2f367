"""What a model's behaviour at zero and at infinity means for each posterior."""

from collections.abc import Callable
from dataclasses import dataclass

from heprefprior._checks import listed
from heprefprior.engines.sampled.chain.problem import Joint, Prescription, Weighting
from heprefprior.errors import ImproperPosteriorError

# Below this index, reweighting to the flat posterior has too large a variance.
HEAVY_TAIL = 8.0


@dataclass(frozen=True)
class Decay:
    """The marginal likelihood falls like σ^(−index)."""

    index: float
    causes: tuple[str, ...]
    """The parameters that suppress the signal at that price."""
    plateau: bool = False
    """Whether it falls only to a constant, because the signal can be exactly zero. Method 1 gives
    such nuisance parameters no weight."""
    bound: float = 0.0
    """A token bound, such as 1e-10, that alone keeps one of the causes from zero."""


def refuse_plateau(decay: Decay, who: str, parameter: str = "σ") -> None:
    if decay.plateau:
        raise ImproperPosteriorError(
            f"the posterior of {who} is improper: the parameters {listed(decay.causes)} can "
            f"take the whole signal to zero, where the likelihood does not fall with {parameter}. "
            "Use Method 1, or narrower bounds for them"
        )


def flat_prescription(
    shared: Callable[[], Joint], own: Callable[[float], Joint], lower_power: float, decay: Decay
) -> Prescription:
    """The flat posterior, if it is proper.

    It comes from the `shared` density or, if its tail is heavy, from its `own` for that tail index.
    """
    refuse_plateau(decay, "the flat prior")
    if decay.index <= 1 and not decay.causes:
        raise ImproperPosteriorError(
            f"the flat-prior posterior is improper: the likelihood falls only like "
            f"σ^(−{decay.index:g}). Use a reference prior"
        )
    if decay.index <= 1:
        bound = f", and only the bound of {decay.bound:g} would end it" if decay.bound else ""
        raise ImproperPosteriorError(
            f"the flat-prior posterior is improper: the priors of {listed(decay.causes)} let the "
            f"whole signal vanish, so the likelihood falls only like σ^(−{decay.index:g}){bound}. "
            "Use a reference prior, or a prior for the efficiency that vanishes at zero"
        )
    joint = shared() if decay.index >= HEAVY_TAIL else own(decay.index - 1)
    return Prescription(joint, Weighting.FLAT, [(lower_power, decay.index - 1)])
