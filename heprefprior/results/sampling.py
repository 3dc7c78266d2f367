"""What a sampled result knows beside its density."""

from dataclasses import dataclass

from heprefprior._types import Array


@dataclass(frozen=True)
class Diagnostics:
    """How a sampled run went."""

    sampler: str
    seed: int
    draws: int
    chains: int
    effective_sample_size: float
    """The number of independent draws that would give the median as precisely."""
    r_hat: float
    """The largest split R-hat of any parameter."""
    divergences: int
    precision: float
    """The relative Monte Carlo error reached on the 95% limit."""
    requested_precision: float
    converged: bool
    """False if the precision was missed or the chains disagree. The warnings say which."""


@dataclass(frozen=True)
class Pull:
    """A nuisance parameter's posterior beside its prior."""

    name: str
    mean: float
    std: float
    prior_mean: float | None
    """None for a free factor."""
    prior_std: float | None
    per_bin: bool = False
    """Whether it is one bin's Monte Carlo statistics term or prior, rather than a systematic."""
    mean_error: float | None = None
    """The Monte Carlo standard error of `mean`. None in a result read from format version 1."""
    std_error: float | None = None
    """The same for `std`."""


@dataclass(frozen=True, eq=False)
class Draws:
    """Weighted draws from the joint posterior, thinned to a bounded size."""

    names: tuple[str, ...]
    """The parameter of interest, then the nuisance parameters."""
    values: Array
    """(draws, parameters)."""
    weights: Array
    """(draws,), summing to 1."""
