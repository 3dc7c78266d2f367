"""The posterior of the cross section, and its summaries."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from heprefprior._checks import choice, floats, probability
from heprefprior._types import Array, Method
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.results import histogram, inference_data
from heprefprior.results.density import Density, LineDensity
from heprefprior.results.posterior_tables import PosteriorResult, posteriors_report
from heprefprior.results.region import end_errors, highest_density
from heprefprior.results.reports import Provenance
from heprefprior.results.sampling import Diagnostics, Draws, Pull, Pulls
from heprefprior.results.sheets import Column, Sheet
from heprefprior.results.summary import INTERVAL_CL, Interval, Summary
from heprefprior.results.summary import IntervalKind as IntervalKind
from heprefprior.results.tables import Report

if TYPE_CHECKING:
    import hist

    from heprefprior.results.intrinsic import IntrinsicLoss

_LEVELS = (0.005, 0.025, 0.05, 0.1, 0.16, 0.25, 0.5, 0.75, 0.84, 0.9, 0.95, 0.975, 0.99, 0.995)
"""The probabilities of the quantiles that are exported."""


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Provenance, PosteriorResult):
    """What the data say about the parameter of interest, with all other parameters integrated out.

    `heprefprior.posterior` makes it. It is a probability density over all of [0, ∞) or, if the
    parameter is signed, over the whole line. Print it for a table of the numbers to quote, pass it
    to `heprefprior.write` to keep it, and to `heprefprior.plot.posterior` to draw it.

    - For a search, quote `upper_limit`.
    - For a measurement, quote `median` and `interval`; with several modes, quote `region`.
    - `pdf`, `cdf`, `sf` and `ppf` take arrays, like those of a frozen scipy distribution.
    - `ppf_error`, `mean_error` and `std_error` say how precisely those numbers were computed.

    Attributes:
        method: the prior: "method1", "method2", "flat" or "constructive".
        parameter: the parameter of interest, with its name and its unit.
        diagnostics: how the sampling went. It is None on the exact route, which draws nothing.
        pulls: each sampled nuisance parameter's posterior beside its prior. They print as a table.
        draws: weighted draws of all the parameters, or None on the exact route.
        match: which property of each bin's prior was matched to the Monte Carlo sums. It is None,
            like `family` and `empty_bins`, if the priors were given directly or imported.
        family: the family of those priors, such as "gamma".
        empty_bins: the rule for bins without any simulated background.
        warnings: what was repaired in the input or went wrong in the run. Read them.
        inputs: the files that the model was read from, each with its `name` and its `checksum`.

    Example:
        With three events, no background and a flat prior, the posterior is σ³ exp(−σ) / 6.

        >>> import heprefprior as hrp
        >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
        >>> round(post.upper_limit(0.95), 2)
        7.75
        >>> low, high = post.interval(0.68)
        >>> print(f"{post.median():.2f}, from {low:.2f} to {high:.2f}")
        3.67, from 2.09 to 5.90
    """

    method: Method
    parameter: Parameter
    _density: Density | LineDensity
    diagnostics: Diagnostics | None = None
    pulls: tuple[Pull, ...] = ()
    draws: Draws | None = None
    _bins: GammaBins | None = None
    """The model on the exact route, which the intrinsic summaries need."""
    _moment_errors: tuple[float, float] | None = None
    """The Monte Carlo errors of the mean and the standard deviation, on the sampled route."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "pulls", Pulls(self.pulls))

    def pdf(self, x: ArrayLike) -> Array:
        """The probability density at `x`, per unit of the parameter.

        Args:
            x: a value of the parameter of interest, or an array of them.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> post.pdf([1.0, 3.0]).round(3).tolist()
            [0.061, 0.224]
        """
        return self._density.pdf(floats(x, "x"))[()]

    def cdf(self, x: ArrayLike) -> Array:
        """The probability that the parameter is below `x`.

        Args:
            x: a value of the parameter of interest, or an array of them.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> round(float(post.cdf(5.0)), 3)
            0.735
        """
        return self._density.cdf(floats(x, "x"))[()]

    def sf(self, x: ArrayLike) -> Array:
        """The probability that the parameter is above `x`. Unlike 1 − cdf, it stays accurate when
        it is tiny.

        Args:
            x: a value of the parameter of interest, or an array of them.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> print(f"{post.sf(20.0):.1e}")
            3.2e-06
        """
        return self._density.sf(floats(x, "x"))[()]

    def ppf(self, q: ArrayLike) -> Array:
        """The quantile: the value below which the probability is `q`. It is the inverse of `cdf`.

        Args:
            q: a probability, or an array of them. Outside [0, 1] the result is NaN.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> post.ppf([0.5, 0.95]).round(2).tolist()
            [3.67, 7.75]
        """
        return self._density.ppf(floats(q, "q"))[()]

    def ppf_error(self, q: ArrayLike) -> Array:
        """The numerical or Monte Carlo standard error of `ppf(q)`, and so of a limit.

        Args:
            q: a probability, or an array of them. Outside [0, 1] the result is NaN.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> bool(post.ppf_error(0.95) < 1e-4)
            True
        """
        return self._density.ppf_error(floats(q, "q"))[()]

    def mean(self) -> float:
        """The mean. If the tails are too heavy for one, it is infinite, or NaN on the whole line.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> round(post.mean(), 2)
            4.0
        """
        return self._density.mean_and_std()[0]

    def std(self) -> float:
        """The standard deviation. It is infinite if the tail is too heavy for one.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> round(post.std(), 2)
            2.0
        """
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
        """The value with half of the probability on each side. It is the estimate to quote.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> round(post.median(), 2)
            3.67
        """
        return float(self.ppf(0.5))

    def mode(self) -> float:
        """The value at which the density is largest.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> round(post.mode(), 2)
            3.0
        """
        return self._density.mode()

    def upper_limit(self, cl: float = 0.95) -> float:
        """The value that the parameter is below, with the probability `cl`.

        Args:
            cl: the credibility, between 0 and 1.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> round(post.upper_limit(), 2), round(post.upper_limit(0.9), 2)
            (7.75, 6.68)
        """
        return float(self.ppf(probability(cl, "cl")))

    def interval(self, cl: float = 0.68, kind: IntervalKind = "central") -> tuple[float, float]:
        """The lower and the upper end of an interval that holds the probability `cl`.

        Args:
            cl: the credibility, between 0 and 1.
            kind: "central" leaves the same probability on each side, and "shortest" has the least
                length. "intrinsic", on the exact route only, holds the values of least intrinsic
                loss, which `intrinsic_estimate` defines.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> [round(end, 2) for end in post.interval()]
            [2.09, 5.9]
            >>> [round(end, 1) for end in post.interval(0.95, "shortest")]
            [0.7, 7.9]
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

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> round(post.intrinsic_estimate(), 1)
            3.8
        """
        return self._intrinsic_loss.minimum()

    def reference_criterion(self) -> float:
        """The Bayesian reference criterion against no signal: the intrinsic loss of σ₀ = 0.

        It needs the exact route. For a normal measurement z standard deviations above zero, it is
        (1 + z²)/2.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> round(post.reference_criterion(), 2)
            4.0
        """
        return self._intrinsic_loss.at_zero

    def to_hist(self, bins: int | ArrayLike | None = None) -> "hist.Hist[Any]":
        """The probability in each bin, as a `hist.Hist`.

        The tails are in the flow bins, so the sum with flow is 1.

        Args:
            bins: their number, or their edges. By default, 100 bins cover the bulk.

        Example:
            >>> import heprefprior as hrp
            >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
            >>> post.to_hist([0, 5, 10]).values().round(3).tolist()
            [0.735, 0.255]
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
        return inference_data.to_arviz(self, [self.parameter], self.ppf, seed)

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

    def _summaries(self, *levels: Any, **named: Any) -> dict[str, Summary]:
        return {self.parameter.name: summarise(self, *levels, **named)}

    def _sheets(self, **levels: Any) -> list[Sheet]:
        summary, name, unit = summarise(self, **levels), self.parameter.name, self.parameter.unit
        q = np.unique([*_LEVELS, summary.cl])
        limits = "" if self.parameter.signed else " Each is the upper limit at its probability."
        quantiles = Sheet(
            "quantiles",
            f"Quantiles of the posterior of {name}.{limits}",
            [Column("probability", "Cumulative probability", q.tolist())],
            [Column("quantile", name, self.ppf(q).tolist(), unit, self.ppf_error(q).tolist())],
        )
        return [*summary.sheets(), quantiles, Pulls(self.pulls)._sheet()]

    def _precision_text(self, precision: float) -> str:
        if self.parameter.signed:
            return f"The ends of the 95% interval have an error of {precision:.2%} of its length"
        return f"The limit has a relative error of {precision:.2%}"


class Posteriors(dict[Method, Posterior]):
    """A dict that prints as one table, for as long as it holds one model's posteriors by method."""

    def _report(self) -> Report | None:
        by_method = all(isinstance(p, Posterior) and p.method == m for m, p in self.items())
        if by_method and len({(p.parameter, p._conventions()) for p in self.values()}) == 1:
            return posteriors_report(self, {m: p._summaries() for m, p in self.items()})
        return None

    def __repr__(self) -> str:
        return found.text() if (found := self._report()) else super().__repr__()

    def _repr_html_(self) -> str | None:
        return found.html() if (found := self._report()) else None


def summarise(
    posterior: Posterior,
    cl: float = 0.95,
    interval_cl: float = INTERVAL_CL,
    kind: IntervalKind = "central",
) -> Summary:
    """The numbers to quote, with the limit at `cl` and a `kind` of interval at `interval_cl`."""
    interval = posterior.interval(probability(interval_cl, "interval_cl"), kind)
    levels = [probability(cl, "cl"), 0.5, *posterior.cdf(interval)]
    errors = posterior.ppf_error(levels).tolist()
    return Summary(
        parameter=posterior.parameter,
        cl=cl,
        upper_limit=posterior.upper_limit(cl),
        upper_limit_error=errors[0],
        median=posterior.median(),
        median_error=errors[1],
        interval_cl=interval_cl,
        interval_kind=kind,
        interval=interval,
        interval_errors=(errors[2], errors[3]),
        mean=posterior.mean(),
        std=posterior.std(),
        mode=posterior.mode(),
        mean_error=posterior.mean_error(),
        std_error=posterior.std_error(),
        intervals=_two_sided(posterior, {interval_cl, cl}, kind),
    )


def _two_sided(
    posterior: Posterior, levels: set[float], kind: IntervalKind
) -> tuple[Interval, ...]:
    if not isinstance(density := posterior._density, LineDensity):
        return ()
    found = []
    for cl in sorted(levels):
        ends = posterior.interval(cl, kind)
        found.append(Interval(cl, kind, ends, tuple(posterior.ppf_error(posterior.cdf(ends)))))
    for cl in sorted(levels):
        pieces = posterior.region(cl)
        errors = map(tuple, end_errors(density, np.array(pieces)))
        found += (Interval(cl, "highest-density", *own) for own in zip(pieces, errors, strict=True))
    return tuple(found)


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
