"""The posterior of the cross section, and its summaries."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from heprefprior._checks import choice, floats, probability
from heprefprior._files import InputFile
from heprefprior._types import Array, EmptyBins, Family, Match, Method
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.results import histogram, inference_data
from heprefprior.results.density import Density, LineDensity
from heprefprior.results.region import highest_density
from heprefprior.results.sampling import Diagnostics, Draws, Pull, Pulls
from heprefprior.results.tables import Tabulated

if TYPE_CHECKING:
    import hist

    from heprefprior.results.intrinsic import IntrinsicLoss

IntervalKind: TypeAlias = Literal["central", "shortest", "intrinsic"]


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Tabulated):
    """The marginal posterior of the parameter of interest, over all of [0, ∞) or, if that parameter
    is signed, over the whole line.

    `pdf`, `cdf`, `sf`, `ppf` and `ppf_error` are vectorised, like a frozen scipy distribution's.
    """

    method: Method
    parameter: Parameter
    _density: Density | LineDensity
    match: Match | None = None
    family: Family | None = None
    empty_bins: EmptyBins | None = field(default=None, kw_only=True)
    warnings: tuple[str, ...] = ()
    inputs: tuple[InputFile, ...] = ()
    diagnostics: Diagnostics | None = None
    """None on the exact route, like `draws`."""
    pulls: tuple[Pull, ...] = ()
    draws: Draws | None = None
    _bins: GammaBins | None = None
    """The model on the exact route, which the intrinsic summaries need."""
    _moment_errors: tuple[float, float] | None = None
    """The Monte Carlo errors of the mean and the standard deviation, on the sampled route."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "pulls", Pulls(self.pulls))

    @property
    def route(self) -> Literal["exact", "sampled"]:
        return "exact" if self.diagnostics is None else "sampled"

    def pdf(self, x: ArrayLike) -> Array:
        return self._density.pdf(floats(x, "x"))[()]

    def cdf(self, x: ArrayLike) -> Array:
        return self._density.cdf(floats(x, "x"))[()]

    def sf(self, x: ArrayLike) -> Array:
        return self._density.sf(floats(x, "x"))[()]

    def ppf(self, q: ArrayLike) -> Array:
        return self._density.ppf(floats(q, "q"))[()]

    def ppf_error(self, q: ArrayLike) -> Array:
        """The numerical or Monte Carlo standard error of `ppf(q)`."""
        return self._density.ppf_error(floats(q, "q"))[()]

    def mean(self) -> float:
        """The mean. If the tails are too heavy for one: infinite, or NaN on the whole line."""
        return self._density.mean_and_std()[0]

    def std(self) -> float:
        """The standard deviation; infinite if the tail is too heavy for one."""
        return self._density.mean_and_std()[1]

    def mean_error(self) -> float:
        """The numerical or Monte Carlo standard error of `mean()`; infinite if the mean is.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> round(post.mean(), 4), post.mean_error() < 1e-4
            (4.0, True)
        """
        mean = self.mean()
        if not math.isfinite(mean):
            return math.inf
        if self._moment_errors is not None:
            return self._moment_errors[0]
        if isinstance(self._density, LineDensity):
            return _line_moment_error(self._density, 1, mean)
        return mean * _moment_error(self._density, 1, mean)

    def std_error(self) -> float:
        """The numerical or Monte Carlo standard error of `std()`; infinite if that is.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> round(post.std(), 4), post.std_error() < 1e-4
            (2.0, True)
        """
        mean, std = self.mean(), self.std()
        if not math.isfinite(std):
            return math.inf
        if self._moment_errors is not None:
            return self._moment_errors[1]
        if isinstance(self._density, LineDensity):
            return _line_moment_error(self._density, 2, mean) / (2 * std)
        return mean * _moment_error(self._density, 2, mean) * (mean / (2 * std))

    def median(self) -> float:
        return float(self.ppf(0.5))

    def mode(self) -> float:
        return self._density.mode()

    def upper_limit(self, cl: float = 0.95) -> float:
        return float(self.ppf(probability(cl, "cl")))

    def interval(self, cl: float = 0.68, kind: IntervalKind = "central") -> tuple[float, float]:
        """The central, the shortest or the intrinsic interval that holds the probability `cl`.

        The intrinsic one, on the exact route only, holds the values of least intrinsic loss.
        """
        cl = probability(cl, "cl")
        kind = choice(kind, ("central", "shortest", "intrinsic"), "kind")
        if kind == "intrinsic":
            return self._intrinsic_loss.level_set(cl)
        below = (1 - cl) / 2 if kind == "central" else self._below_shortest(cl)
        low, high = self.ppf([below, below + cl])
        return float(low), float(high)

    def region(self, cl: float = 0.95) -> list[tuple[float, float]]:
        """The highest-density region: the shortest set that holds the probability `cl`.

        It is a rising list of (low, high) intervals, with several if the posterior has separate
        modes. A ripple within the numerical or Monte Carlo error does not count as a mode.

        Args:
            cl: the probability in all the pieces together.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> [(round(low, 2), round(high, 2)) for low, high in post.region(0.95)]
            [(0.71, 7.95)]
        """
        ends = highest_density(self._density, probability(cl, "cl"))
        return [(low, high) for low, high in ends.tolist()]

    def intrinsic_estimate(self) -> float:
        """The value of least intrinsic loss, on the exact route only.

        The loss of σ₀ is the posterior mean of the smaller of the two Kullback–Leibler divergences
        between p(n|σ₀) and p(n|σ). It does not depend on how σ is parametrised.
        """
        return self._intrinsic_loss.minimum()

    def reference_criterion(self) -> float:
        """The Bayesian reference criterion against no signal: the intrinsic loss of σ₀ = 0.

        For a normal measurement z standard deviations above zero, it is (1 + z²)/2.
        """
        return self._intrinsic_loss.at_zero

    def to_hist(self, bins: int | ArrayLike | None = None) -> "hist.Hist[Any]":
        """The probability per bin. `bins` is their number, or their edges.

        The tails are in the flow bins, so the sum with flow is 1.
        """
        return histogram.to_hist(self._density, self.parameter, bins)

    def to_arviz(self, *, seed: int = 0) -> Any:
        """The draws as an `arviz.InferenceData`. It needs the extra `arviz`.

        ArviZ knows no weights, so the group `posterior` has the draws resampled to equal weights,
        and the group `weighted_draws` has them as they are. They form one chain, whose R-hat and
        effective size mean nothing: those of the run are among the attributes. The exact route
        has no draws, and gives 4,000 independent ones of the parameter of interest alone.

        Args:
            seed: of the resampling, or of the independent draws.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> round(float(post.to_arviz().posterior["σ"].mean()))
            4
        """
        return inference_data.to_arviz([self], seed)

    @cached_property
    def _intrinsic_loss(self) -> "IntrinsicLoss":
        from heprefprior.results.intrinsic import IntrinsicLoss  # scipy.optimize is slow to load

        if self._bins is None or isinstance(self._density, LineDensity):
            raise InputError(
                "the intrinsic summaries need the exact route, which takes independent gamma "
                "priors in each bin, one linear parameter, no systematics and no sampler"
            )
        return IntrinsicLoss(self._density, self._bins)

    def _below_shortest(self, cl: float) -> float:
        """The probability below the shortest interval, by zooming in on a grid."""
        start, stop = 0.0, 1 - cl
        for _ in range(6):
            below = np.linspace(start, stop, 33)
            best = int(np.argmin(self.ppf(np.minimum(below + cl, 1)) - self.ppf(below)))
            start, stop = below[max(best - 1, 0)], below[min(best + 1, below.size - 1)]
        return float(below[best])


def _line_moment_error(density: LineDensity, order: int, mean: float) -> float:
    """As `_moment_error`, but in the parameter's own units, and with a tail on either side."""
    x, table = density.nodes() - mean, density.stretched
    heights = order * np.abs(x) ** (order - 1) * table.cdf_error
    powers = np.array([table.lower_power, table.upper_power])
    tails = (heights * np.abs(x))[[0, -1]] / (powers - order)
    return float(np.diff(x) @ (heights[1:] + heights[:-1]) / 2 + tails.sum())


def _moment_error(density: Density, order: int, mean: float) -> float:
    """The error of the central moment of order k = 1 or 2, in units of the mean.

    With u = x/mean and δF the error of the cdf, it is ∫ k·|u − 1|^(k−1)·δF du. That takes the
    errors at all x as fully correlated, so it errs on the large side. Above the table, δF falls
    like the tail.
    """
    log_u = density.log_x - math.log(mean)
    with np.errstate(divide="ignore", over="ignore"):
        # In logarithms, since a heavy tail reaches values whose square would overflow.
        distance = np.maximum(log_u, 0) + np.log(-np.expm1(-np.abs(log_u))) if order == 2 else 0.0
        heights = order * np.exp(np.log(density.cdf_error) + log_u + distance)
    inside = np.diff(log_u) @ (heights[1:] + heights[:-1]) / 2
    return float(inside + heights[-1] / (density.upper_power - order))
