"""One method's posterior from the draws so far, with its errors and its diagnostics."""

from dataclasses import dataclass

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.options import Options
from heprefprior.engines.sampled.chain.accumulation import Accumulator
from heprefprior.engines.sampled.chain.problem import Prescription, SimulatedPrior
from heprefprior.engines.sampled.chain.smoothing import smooth_density
from heprefprior.results.density import Density
from heprefprior.results.sampling import Diagnostics, Draws, Pull

LIMIT = 0.95
"""The quantile whose relative error `precision` refers to."""

MAX_R_HAT = 1.05
# With fewer effective draws than this, the error estimate is itself too noisy to stop on.
LEAST_EFFECTIVE_DRAWS = 1000
MAX_DIVERGENT_FRACTION = 0.02


@dataclass(frozen=True, eq=False)
class Sampled:
    """What the sampled route adds to a `Posterior`."""

    density: Density
    diagnostics: Diagnostics
    pulls: tuple[Pull, ...]
    draws: Draws
    warnings: tuple[str, ...]


class Estimate:
    """The cdf at the cells' edges and its two variances: from the draws and from the factor."""

    def __init__(
        self, recipe: Prescription, tally: Accumulator, factor: SimulatedPrior | None
    ) -> None:
        self._recipe, self._tally, self._factor = recipe, tally, factor
        histograms = tally.histograms(recipe.weighting)
        filled = histograms.any(axis=0)
        modes = np.zeros((filled.size, 0))
        if factor is not None:
            values = np.exp(tally.lattice.log_centres[filled])
            logs = factor.log_factor(values)
            histograms[:, filled] *= np.exp(logs - logs.max())
            known = factor.error_modes(values)
            modes = np.zeros((filled.size, known.shape[1]))
            modes[filled] = known
        histograms /= histograms.sum()
        self.mass: Array = histograms.sum(axis=0)
        self.cdf = np.append(0, np.cumsum(self.mass))
        units = len(histograms)
        self._draw_variance = self._variance(histograms) * units / max(units - 1, 1)
        self._factor_variance = self._variance(self.mass * modes.T)
        if units == 1:
            self._draw_variance = self.cdf * np.abs(1 - self.cdf)
        self.r_hat, self._worst = tally.r_hat()

    def _variance(self, changes: Array) -> Array:
        """Of the normalised cdf, from independent changes of the masses, (changes, cells)."""
        sums = np.cumsum(changes, axis=1)
        return np.append(0, ((sums - self.cdf[1:] * sums[:, -1:]) ** 2).sum(axis=0))

    def limit_variances(self) -> tuple[float, float]:
        """Of ln(limit), roughly: that from the draws, and that from the factor."""
        low, high = np.interp([LIMIT - 0.01, LIMIT + 0.01], self.cdf, self._tally.lattice.log_edges)
        draws, factor = (
            float(np.interp(LIMIT, self.cdf, variance) * ((high - low) / 0.02) ** 2)
            for variance in (self._draw_variance, self._factor_variance)
        )
        return draws, factor

    @property
    def effective_size(self) -> float:
        return float(0.25 / max(np.interp(0.5, self.cdf, self._draw_variance), 1e-300))

    def mixing_problems(self) -> list[str]:
        """What more draws may cure."""
        problems = []
        if not self.r_hat < MAX_R_HAT:
            problems.append(
                f"the chains disagree (R-hat is {self.r_hat:.3g} for {self._worst!r}, "
                f"and should be below {MAX_R_HAT})"
            )
        log_factor = self._factor.log_factor if self._factor else None
        equal_weights = self._tally.kish_size(self._recipe.weighting, log_factor)
        effective = min(self.effective_size, equal_weights)
        if not effective >= LEAST_EFFECTIVE_DRAWS:
            problems.append(
                f"there are only {effective:.0f} effective draws, not {LEAST_EFFECTIVE_DRAWS}"
            )
        return problems

    def density(self) -> Density:
        error = np.sqrt(self._draw_variance + self._factor_variance)
        recipe = self._recipe
        return smooth_density(
            self._tally.lattice, self.mass, error, recipe.lower_power, recipe.tail_index
        )

    def finish(self, density: Density, sampler: str, options: Options, end: str) -> Sampled:
        """`end` says why the run stopped, if not because it was done."""
        tally = self._tally
        precision = relative_error(density)
        problems = self.mixing_problems() + (self._factor.problems() if self._factor else [])
        if not precision <= options.precision:
            problems.insert(
                0,
                f"the Monte Carlo error of the 95% limit is {100 * precision:.3g}%, "
                f"above the {100 * options.precision:g}% asked for",
            )
        if not self._describes_draws(density):
            problems.append("no smooth density fits the draws")
        if tally.divergences > MAX_DIVERGENT_FRACTION * tally.draws:
            problems.append(
                f"{tally.divergences:,} of {tally.draws:,} trajectories diverged, so part of the "
                "posterior may have been missed"
            )
        warnings = self._recipe.warnings
        if problems:
            warnings += (f"NOT CONVERGED: {'; '.join(problems)}. {end}".strip(),)
        diagnostics = Diagnostics(
            sampler=sampler,
            seed=int(options.seed),
            draws=tally.draws,
            chains=tally.chains,
            effective_sample_size=self.effective_size,
            r_hat=self.r_hat,
            divergences=tally.divergences,
            precision=precision,
            requested_precision=float(options.precision),
            converged=not problems,
        )
        draws = self._draws()
        return Sampled(density, diagnostics, self._pulls(draws), draws, warnings)

    def _describes_draws(self, density: Density) -> bool:
        """Whether its quantiles are the histogram's, to within its errors and one cell."""
        levels, edges = np.array([0.05, 0.5, LIMIT]), self._tally.lattice.log_edges
        cells = np.searchsorted(self.cdf, levels)
        fitted, margin = density.ppf(levels), 4 * density.ppf_error(levels)
        low, high = np.exp(edges[cells - 1]), np.exp(edges[cells])
        return bool(((fitted > low - margin) & (fitted < high + margin) & (margin > 0)).all())

    def _draws(self) -> Draws:
        values, weights = self._tally.kept(self._recipe.weighting)
        if self._factor is not None:
            values, weights = self._factor.reweighted(values, weights)
        return Draws(
            self._recipe.joint.names[: len(values)], values.T.copy(), weights / weights.sum()
        )

    def _pulls(self, draws: Draws) -> tuple[Pull, ...]:
        joint, values = self._recipe.joint, draws.values[:, 1:]
        means = draws.weights @ values
        stds = np.sqrt(draws.weights @ (values - means) ** 2)
        rows = zip(
            draws.names[1:],
            means,
            stds,
            joint.prior.mean,
            joint.prior.std,
            joint.per_bin,
            strict=False,
        )
        return tuple(
            Pull(name, float(mean), float(std), _known(centre), _known(width), per_bin)
            for name, mean, std, centre, width, per_bin in rows
        )


def relative_error(density: Density) -> float:
    level = np.array(LIMIT)
    return float(density.ppf_error(level) / density.ppf(level))


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
