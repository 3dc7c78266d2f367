"""One method's posterior from the draws so far, with its errors, and whether they are sound."""

from functools import cached_property

import numpy as np

from heprefprior._moments import moments
from heprefprior._types import Array
from heprefprior.engines.options import Options
from heprefprior.engines.sampled.chain.accumulation import Accumulator, deviations
from heprefprior.engines.sampled.chain.mixing import LEAST_POPULATIONS, most_r_hat
from heprefprior.engines.sampled.chain.problem import Prescription, SimulatedPrior
from heprefprior.engines.sampled.chain.smoothing import smooth_density
from heprefprior.results.density import Density

LIMIT = 0.95
"""The quantile whose relative error `precision` refers to."""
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
_KNOWN_POWER = 0.25  # the doubt in a tail beyond the draws, if it has reached the model's power


class Estimate:
    """The cdf at the cells' edges, and its two variances: from the draws and from the prior."""

    def __init__(
        self, prescription: Prescription, sums: Accumulator, prior: SimulatedPrior | None
    ) -> None:
        self._prescription, self._sums, self._prior = prescription, sums, prior
        self._masses, by_population = (
            m[prescription.weighting] for m in (sums.by_unit, sums.by_population)
        )
        filled = by_population.any(axis=0)
        factor, modes = np.zeros(filled.size), np.zeros((filled.size, 0))
        if prior is not None:
            values = np.exp(sums.lattice.log_centres[filled])
            logs, known = prior.log_factor(values), prior.error_modes(values)
            modes = np.zeros((filled.size, known.shape[1]))
            factor[filled], modes[filled] = np.exp(logs - logs.max()), known
            self._masses, by_population = self._masses * factor, by_population * factor
        self.cdf, parts = deviations(self._masses)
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
        """Of ln(limit), roughly: that from the draws, and that from the simulated prior."""
        low, high = np.interp([LIMIT - 0.01, LIMIT + 0.01], self.cdf, self._sums.lattice.log_edges)
        draws, prior = (
            float(np.interp(LIMIT, self.cdf, variance) * ((high - low) / 0.02) ** 2)
            for variance in (self._draw_variance, self._prior_variance)
        )
        return draws, prior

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
        if self._prescription.tail_index > _LIGHT_TAIL:
            _, std, of_mean, of_std = self._moments
            limit = np.exp(np.interp(LIMIT, self.cdf, self._sums.lattice.log_edges))
            allowed = options.precision * max(limit, 3 * std)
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
        if not (self._sums.restarts or self._sums.agrees_with_start()):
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
    def density(self) -> Density:
        error, given = np.sqrt(self._draw_variance + self._prior_variance), self._prescription
        return smooth_density(
            self._sums.lattice, self.mass, error, given.lower_power, given.tail_index
        )

    @property
    def precision(self) -> float:
        """The relative error of the limit."""
        level = np.array(LIMIT)
        return float(self.density.ppf_error(level) / self.density.ppf(level))

    @cached_property
    def _values(self) -> tuple[float, Array]:
        """The median, and the cells' centres in units of it, less 1."""
        log_median = np.interp(0.5, self.cdf, self._sums.lattice.log_edges)
        logs = np.where(self.mass > 0, self._sums.lattice.log_centres - log_median, 0)
        return float(np.exp(log_median)), np.expm1(np.minimum(logs, 80))

    @cached_property
    def _moments(self) -> tuple[float, float, float, float]:
        """The histogram's mean and standard deviation, and their errors from the draws."""
        median, x = self._values
        sums = self._masses @ np.array([np.ones_like(x), x, x * x]).T / self._masses.sum()
        mean, std, of_mean, of_std = (median * float(m[0]) for m in moments(*sums.T[:, :, None]))
        return median + mean, std, of_mean * self._inflation**0.5, of_std * self._inflation**0.5

    def moment_errors(self) -> tuple[float, float]:
        """Of the smooth density's mean and standard deviation.

        They include its difference from the histogram, which is mostly the tail beyond the draws.
        """
        (median, x), (mean, std, of_mean, of_std) = self._values, self._moments
        offsets = median * (1 + x) - mean
        from_prior = self._changes @ np.array([offsets, (offsets**2 - std**2) / (2 * std)]).T
        fitted = self.density.moment(1)
        spread = self.density.moment(2, about=1.0, unit=fitted) if fitted < np.inf else np.inf
        misfits = np.array([fitted - mean, fitted * np.sqrt(spread) - std])
        if self.density.upper_power == self._prescription.tail_index:
            misfits *= _KNOWN_POWER
        errors = np.vstack([from_prior, misfits, [of_mean, of_std]])
        return float(np.hypot.reduce(errors[:, 0])), float(np.hypot.reduce(errors[:, 1]))

    def _describes_draws(self) -> bool:
        """Whether the density's quantiles are the histogram's, within its errors and one cell."""
        edges = self._sums.lattice.log_edges
        fitted, margin = self.density.ppf(LEVELS), 4 * self.density.ppf_error(LEVELS)
        low, high = np.exp(edges[self._edges - 1]), np.exp(edges[self._edges])
        return bool(((fitted > low - margin) & (fitted < high + margin) & (margin > 0)).all())
