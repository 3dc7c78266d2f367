"""One method's posterior from the draws so far, with its errors, and whether they are sound."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from heprefprior._moments import moments
from heprefprior._types import Array
from heprefprior.engines.options import Options
from heprefprior.engines.sampled.chain.accumulation import Accumulator, deviations
from heprefprior.engines.sampled.chain.lattice import Lattice
from heprefprior.engines.sampled.chain.mixing import LEAST_POPULATIONS, most_r_hat
from heprefprior.engines.sampled.chain.problem import Prescription, SimulatedPrior
from heprefprior.engines.sampled.chain.smoothing import smooth_density
from heprefprior.results.density import Density, LineDensity

LIMIT = 0.95
"""The quantile whose relative error `precision` refers to."""
ENDS = np.array([0.025, 0.975])
"""For a signed parameter, it refers to these two, relative to the distance between them."""
LEVELS = np.array([0.01, 0.05, 0.16, 0.5, 0.84, LIMIT, 0.99])
"""The quantiles whose errors must be sound."""

# An error is sound if the probability beyond its quantile is known to this fraction, which makes
# its distribution about normal.
_TAIL_ERROR = 0.1
# An error that a few units make up is itself uncertain, and most often too small. It is doubled if
# they are this few, and raised by that factor at most.
_FEW_UNITS, _MOST_DOUBT = 3.5, 3.0
LEAST_EFFECTIVE_DRAWS = 1000
MAX_DIVERGENT_FRACTION = 0.02
_TOY_R_HAT = 1.3  # what is left of the start then differs from toy to toy, and averages out
# Below this tail index, the error of the standard deviation falls too slowly to wait for.
_LIGHT_TAIL = 4.0
# A fit averages over at least this range of normal scores. It may have a bias too, for which that
# much of the variance is always kept.
_AVERAGED, _LEAST_LEFT = 0.5, 0.5
_KNOWN_POWER = 0.25  # the doubt in a tail beyond the draws, if it has reached the model's power


def _span(quantiles: Callable[[Array], Array], lattice: Lattice) -> float:
    """What errors are relative to: the limit, or the distance between the `ENDS`."""
    return float(quantiles(np.array(LIMIT)) if lattice.line is None else np.ptp(quantiles(ENDS)))


class Estimate:
    """The cdf at the cells' edges, and its two variances: from the draws and from the prior."""

    def __init__(
        self, prescription: Prescription, sums: Accumulator, prior: SimulatedPrior | None, axis: int
    ) -> None:
        self._prescription, self._sums, self._prior = prescription, sums, prior
        self._histogram = own = sums.histograms[axis]
        self._lattice, (self._lower_power, self._tail_index) = (
            own.lattice,
            prescription.powers[axis],
        )
        self._masses = own.by_unit[prescription.weighting]
        by_population = own.by_population[prescription.weighting]
        filled = by_population.any(axis=0)
        factor, modes = np.zeros(filled.size), np.zeros((filled.size, 0))
        values = own.lattice.value(own.lattice.log_centres[filled])
        if prescription.prior_errors is not None:
            known = prescription.prior_errors(axis, values)
            modes = np.zeros((filled.size, known.shape[1]))
            modes[filled] = known
        if prior is not None:
            logs, known = prior.log_factor(values), prior.error_modes(values)
            modes = np.zeros((filled.size, known.shape[1]))
            factor[filled], modes[filled] = np.exp(logs - logs.max()), known
            self._masses, by_population = self._masses * factor, by_population * factor
        self.cdf, parts = deviations(self._masses)
        self._parts = parts
        self.mass = by_population.sum(axis=0) / by_population.sum()
        self._edges = np.minimum(np.searchsorted(self.cdf, LEVELS), self.cdf.size - 1)
        squares = parts * parts
        self._draw_variance = squares.sum(axis=0)
        # One over the effective number of units that make up each variance.
        share = np.einsum("ue,ue->e", squares, squares) / (self._draw_variance**2 + 1e-300)
        self._draw_variance *= (1 + np.minimum((_FEW_UNITS * share) ** 2, _MOST_DOUBT - 1)) ** 2
        self._inflation = self._excess_scatter(by_population[by_population.any(axis=1)])
        self._draw_variance *= self._inflation
        self._changes = self.mass * modes.T
        shifts = np.cumsum(self._changes, axis=1)
        self._prior_variance = np.append(
            0, ((shifts - self.cdf[1:] * shifts[:, -1:]) ** 2).sum(axis=0)
        )

    def _excess_scatter(self, by_population: Array) -> float:
        """By how much whole populations scatter more than their families let one expect."""
        if (count := len(by_population)) < LEAST_POPULATIONS:
            return 1.0
        between = (deviations(by_population)[1][:, self._edges] ** 2).sum(axis=0)
        ratio = float(np.mean(between / (self._draw_variance[self._edges] + 1e-300)))
        return ratio if ratio > 1 + 2 * np.sqrt(2 / (count - 1)) else 1.0

    def limit_variances(self) -> tuple[float, float]:
        """The parts of `precision`², roughly: from the draws, and from the simulated prior."""
        levels = np.array([LIMIT]) if self._lattice.line is None else ENDS
        parts = np.array(
            [np.interp(levels, self.cdf, v) for v in (self._draw_variance, self._prior_variance)]
        )
        if self._lattice.line is None:
            logs = np.interp([LIMIT - 0.01, LIMIT + 0.01], self.cdf, self._lattice.log_edges)
            parts *= (np.diff(logs) / 0.02) ** 2
        else:  # a longer chord might span a gap between modes that the quantile is clear of
            step = np.clip(2 * np.sqrt(parts.sum(axis=0)), 0.002, 0.01)
            rise = self._quantiles(levels + step) - self._quantiles(levels - step)
            parts *= (rise / (2 * step * _span(self._quantiles, self._lattice))) ** 2
        draws, prior = parts[:, np.argmax(parts.sum(axis=0))].tolist()
        return draws, prior

    def _quantiles(self, levels: Array) -> Array:
        return self._lattice.value(np.interp(levels, self.cdf, self._lattice.log_edges))

    def relative_variances(self) -> Array:
        """At each of the `LEVELS`: the draws' variance over that of one independent draw."""
        return np.asarray(
            np.interp(LEVELS, self.cdf, self._draw_variance) / (LEVELS * (1 - LEVELS))
        )

    @property
    def effective_size(self) -> float:
        return float(1 / max(self.relative_variances()[LEVELS.size // 2], 1e-300))

    def shortfalls(self, options: Options) -> dict[str, float]:
        """What more draws may cure, each with the factor by which they would have to grow."""
        if options.one_of_many:
            return {}
        errors = np.sqrt(np.interp(LEVELS, self.cdf, self._draw_variance))
        lacking = (errors / (_TAIL_ERROR * np.minimum(LEVELS, 1 - LEVELS))) ** 2
        effective = self.effective_size
        found = {
            f"the error of the {LEVELS[np.argmax(lacking)]:.0%} quantile rests on too few draws": (
                float(lacking.max())
            ),
            f"there are only {effective:.0f} effective draws, not {LEAST_EFFECTIVE_DRAWS}": (
                LEAST_EFFECTIVE_DRAWS / effective
            ),
        }
        if self._tail_index > _LIGHT_TAIL:
            _, std, of_mean, of_std = self._moments
            allowed = options.precision * max(_span(self._quantiles, self._lattice), 3 * std)
            found["the mean or the standard deviation is less precise than asked for"] = (
                max(of_mean, of_std) / allowed
            ) ** 2
        return {problem: factor for problem, factor in found.items() if not factor <= 1}

    def disagreements(self, options: Options) -> list[str]:
        """What shows that the chains have not covered the posterior."""
        r_hat, worst = self._sums.mixing.r_hat()
        problems = []
        if not r_hat < (
            most := _TOY_R_HAT if options.one_of_many else most_r_hat(options.precision)
        ):
            problems.append(
                f"the chains disagree (R-hat is {r_hat:.3g} for {worst!r}, "
                f"and should be below {most:g})"
            )
        if not (self._sums.restarts or self._histogram.agrees_with_start()):
            problems.append("the chains miss a part of the posterior that the tempered start found")
        return problems

    def flaws(self) -> list[str]:
        """What more draws would not cure."""
        sums, problems = self._sums, []
        if not self._describes_draws():
            problems.append("no smooth density fits the draws")
        if sums.divergences > MAX_DIVERGENT_FRACTION * sums.draws:
            problems.append(
                f"{sums.divergences:,} of {sums.draws:,} trajectories diverged, so part of the "
                "posterior may have been missed"
            )
        return problems

    @cached_property
    def _smooth(self) -> Density:
        error = np.sqrt(self._draw_variance + self._prior_variance)
        power = self._lower_power if self._lattice.line is None else None
        left = self._left_by_fit() if len(self._sums.histograms) > 1 else 0 * error + 1
        of_fit = np.sqrt(left * self._draw_variance + self._prior_variance)
        return smooth_density(self._lattice, self.mass, error, power, self._tail_index, of_fit)

    def _left_by_fit(self) -> Array:
        """The share of the cdf's variance that is no ripple of the lattice, and so survives a fit.

        With several parameters the other noise can be so small that the ripple would dominate.
        """
        scores = special.ndtri(self.cdf.clip(1e-9, 1 - 1e-9))
        heights = np.exp(-(scores**2) / 2)
        near = np.maximum(1 - np.abs(scores[:, None] - scores) / _AVERAGED, 0)
        near *= np.gradient(scores)[:, None] + 1e-9
        averaged = self._parts @ near * (heights / (heights @ near))
        shares = (averaged**2).sum(axis=0) / ((self._parts**2).sum(axis=0) + 1e-300)
        return np.asarray(np.clip(shares, _LEAST_LEFT, 1))

    @property
    def density(self) -> Density | LineDensity:
        line = self._lattice.line
        return self._smooth if line is None else LineDensity(*line, self._smooth)

    @property
    def precision(self) -> float:
        """The error of the limit, or of the `ENDS`, over the span."""
        errors = self.density.ppf_error(np.array(LIMIT) if self._lattice.line is None else ENDS)
        return float(errors.max() / _span(self.density.ppf, self._lattice))

    @cached_property
    def _values(self) -> tuple[float, float, Array]:
        """A centre, a unit, and the cells' distances from that centre in that unit."""
        line, centres = self._lattice.line, self._lattice.log_centres
        if line is not None:
            return *line, np.sinh(np.where(self.mass > 0, centres, 0).clip(-80, 80))
        log_median = np.interp(0.5, self.cdf, self._lattice.log_edges)
        logs, median = np.where(self.mass > 0, centres - log_median, 0), float(np.exp(log_median))
        return median, median, np.expm1(np.minimum(logs, 80))

    @cached_property
    def _moments(self) -> tuple[float, float, float, float]:
        """The histogram's mean and standard deviation, and their errors from the draws."""
        centre, unit, x = self._values
        sums = self._masses @ np.array([np.ones_like(x), x, x * x]).T / self._masses.sum()
        mean, std, of_mean, of_std = (unit * float(m[0]) for m in moments(*sums.T[:, :, None]))
        return centre + mean, std, of_mean * self._inflation**0.5, of_std * self._inflation**0.5

    def moment_errors(self) -> tuple[float, float]:
        """Of the smooth density's mean and standard deviation.

        They include its difference from the histogram, which is mostly the tail beyond the draws.
        """
        (centre, unit, x), (mean, std, of_mean, of_std) = self._values, self._moments
        offsets = centre + unit * x - mean
        from_prior = self._changes @ np.array([offsets, (offsets**2 - std**2) / (2 * std)]).T
        misfits = np.subtract(self.density.mean_and_std(), (mean, std))
        if self._smooth.upper_power == self._tail_index:
            misfits *= _KNOWN_POWER
        errors = np.vstack([from_prior, misfits, [of_mean, of_std]])
        return float(np.hypot.reduce(errors[:, 0])), float(np.hypot.reduce(errors[:, 1]))

    def _describes_draws(self) -> bool:
        """Whether the density's quantiles are the histogram's, within its errors and one cell."""
        edges = self._lattice.log_edges
        fitted, margin = self._smooth.ppf(LEVELS), 4 * self._smooth.ppf_error(LEVELS)
        low, high = np.exp(edges[self._edges - 1]), np.exp(edges[self._edges])
        return bool(((fitted > low - margin) & (fitted < high + margin) & (margin > 0)).all())
