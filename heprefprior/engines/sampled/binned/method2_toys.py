"""The score ∂σ ln p(n|σ) of the marginalised model, for simulated counts n.

It is the posterior mean, over the nuisance coordinates z, of

    g = ∂σ ln p(n|σ, z) + v·∇z ln p(n, z|σ),

for any v, since the second term has mean zero. With v the drift of the linearised model, g hardly
varies, even where systematics dominate. The z that generated a toy is a draw from that toy's
posterior, so two short chains start there. The product of their means estimates the squared score
without the upward bias that squaring one mean would have.

A toy's posterior may have several modes. In a small model the chains therefore also jump, each to
one of some fresh draws from the prior, in proportion to the likelihood.
"""

import math
from dataclasses import dataclass

import numpy as np

from heprefprior._types import Array
from heprefprior.engines import formulas
from heprefprior.engines.sampled.binned import poisson
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.kernel import Settings
from heprefprior.engines.sampled.binned.linearised import Linearisation, Linearised
from heprefprior.engines.sampled.chain.problem import Clock
from heprefprior.model.compiled.rates import Rates
from heprefprior.samplers.leapfrog import State, trajectory

# A quarter turn of a normal posterior's oscillation forgets both z and z².
_PATH = 1.5
_MAX_STEPS = 48
_CURVATURE_STEP = 1e-4
JUMPING = 8
"""With more parameters than this, a draw from the prior is seldom a place to jump to."""
_CANDIDATES, _SHARING = 192, 16  # draws to jump to, and the chains that share them


@dataclass(frozen=True, eq=False)
class Scores:
    """Per toy, (toys,) or (controls, toys). All carry the toy's importance weight."""

    squared: Array
    controls: Array
    """Quantities of mean zero that follow `squared`."""
    within: Array
    """Its mean is the posterior variance of g."""
    lagged: Array
    """Its mean is the autocovariance of g over half the chains' length."""
    stuck: Array
    """`squared` where neither chain had moved when measuring began, else 0."""
    acceptance: float
    evaluations: int


class Toys:
    """Nuisance parameters and random numbers that make toys at every σ, so that noise cancels."""

    def __init__(self, compiled: Compiled, count: int, rng: np.random.Generator) -> None:
        self._compiled, prior = compiled, compiled.prior
        self._z = prior.coordinates(prior.draw(count, rng))
        self._linearisation = Linearisation(compiled.yields, compiled.rates, prior, self._z)
        self._uniforms = np.maximum(rng.random((compiled.yields.size + 1, count)), 1e-300)
        self._seed = rng.integers(2**63)
        self._candidates = None
        if 0 < prior.size <= JUMPING:
            values = prior.draw(2 * count // _SHARING * _CANDIDATES, rng)
            self._candidates = prior.coordinates(values) / prior.width, compiled.rates(values)
        step = _CURVATURE_STEP * prior.width
        down, self._prior_gradient, up = (
            prior.transform(self._z + k * step).gradient * prior.width for k in (-1, 0, 1)
        )
        self._prior_curvature = (up - down) / (2 * _CURVATURE_STEP)

    def _counts(self, linear: Linearised) -> tuple[Array, Array]:
        """Counts and their importance weights.

        Every other toy gets one more event, in a bin chosen by its information. Otherwise, where
        little is expected, the rare toys that carry all of the information would be missed.
        """
        counts = poisson.quantiles(self._uniforms[1:], linear.mean)
        mean = np.maximum(linear.mean, formulas.LEAST_MEAN)
        shares = linear.slope**2 / mean
        totals = shares.sum(axis=0)
        shares /= np.where(totals > 0, totals, 1)
        chosen = np.argmax(np.cumsum(shares, axis=0) >= self._uniforms[0], axis=0)
        boosted = np.flatnonzero((np.arange(totals.size) % 2 == 1) & (totals > 0))
        counts[chosen[boosted], boosted] += 1
        return counts, np.where(totals > 0, 2 / (1 + (shares * counts / mean).sum(axis=0)), 1.0)

    def scores(self, value: float, length: int, step: float, clock: Clock) -> Scores:
        """Run the chains for `length` trajectories, and measure in their second half."""
        compiled, linear = self._compiled, self._linearisation.at(value)
        counts, weights = self._counts(linear)
        toys, rng = weights.size, np.random.default_rng(self._seed)
        posterior = _ToyPosteriors(compiled, value, np.tile(counts, 2), np.tile(linear.drift, 2))
        state = posterior(np.tile(self._z / compiled.prior.width, 2))
        current = posterior.score
        history, moves, acceptance = [current], [], 0.0
        steps = min(math.ceil(_PATH / step), _MAX_STEPS) if compiled.prior.size else 1
        jumps = self._candidates and _Jumps(compiled, value, np.tile(counts, 2), *self._candidates)
        for turn in range(length):
            clock.check()
            if jumps:
                state = posterior(jumps.from_(state.position, turn, rng))
                current = posterior.score
            jitter = rng.uniform(0.8, 1.2, 2 * toys) * np.where(rng.random(2 * toys) < 0.1, 0.3, 1)
            size = min(step, _PATH / steps) * jitter
            momentum = linear.momentum(2 * toys, rng)
            end, gain = trajectory(
                state.position,
                state.gradient,
                posterior,
                momentum,
                linear.velocity,
                size,
                steps,
            )
            moved = rng.standard_exponential(gain.size) > state.log_density - end.log_density + gain
            state = State(*(np.where(moved, a, b) for a, b in zip(end, state, strict=True)))
            current = np.where(moved, posterior.score, current)
            history.append(current)
            moves.append(moved)
            acceptance += moved.mean() / length

        g, half = np.reshape(history, (-1, 2, toys)), length // 2
        squared = weights * g[half + 1 :].mean(axis=0).prod(axis=0)
        apart = g[:, 0] - g[:, 1]
        idle = ~np.reshape(moves[: half + 1], (-1, toys)).any(axis=0)
        return Scores(
            squared=squared,
            controls=self._controls(value, linear, weights, g[0, 0]),
            within=weights * (apart[half] ** 2 + apart[-1] ** 2) / 4,
            lagged=weights * apart[half] * apart[-1] / 2,
            stuck=squared * idle,
            acceptance=acceptance,
            evaluations=2 * toys * (1 + length * steps),
        )

    def _controls(self, value: float, linear: Linearised, weights: Array, first: Array) -> Array:
        """`first` is g at the generating z, where it is linear in the counts."""
        from_prior = (linear.drift * self._prior_gradient).sum(axis=0)
        given_z = (linear.statistic**2 * linear.mean).sum(axis=0) + from_prior**2
        # For a fixed v, (v·∇ ln π)² + v·∇² ln π·v has mean zero under the prior.
        v = self._compiled.linearisation.at(value).drift[:, 0]
        stein = (v @ self._prior_gradient) ** 2 + v**2 @ self._prior_curvature
        return np.array([weights * first**2 - given_z, stein, weights - 1])


class _Jumps:
    """A Gibbs step among a chain's position and draws from the prior, which leaves it in its
    posterior. The two chains of a toy never see the same draws."""

    def __init__(
        self, compiled: Compiled, value: float, counts: Array, positions: Array, rates: Rates
    ) -> None:
        self._compiled, self._value, self._counts = compiled, value, counts
        self._positions = positions
        mean = np.maximum(rates.expected(value), formulas.LEAST_MEAN)
        terms = np.vstack([np.log(mean), -mean.sum(axis=0)])
        self._terms = terms.reshape(len(terms), -1, _CANDIDATES).swapaxes(0, 1)
        self._rows = np.vstack([counts, np.ones(counts.shape[1])]).T.reshape(
            -1, _SHARING, len(terms)
        )

    def from_(self, position: Array, turn: int, rng: np.random.Generator) -> Array:
        compiled, chains = self._compiled, position.shape[1]
        rates = compiled.rates(compiled.prior.transform(position * compiled.prior.width).values)
        mean = np.maximum(rates.expected(self._value), formulas.LEAST_MEAN)
        here = (self._counts * np.log(mean) - mean).sum(axis=0)
        lots = np.roll(np.arange(len(self._terms)).reshape(2, -1), turn, axis=1).ravel()
        gains = (self._rows @ self._terms[lots]).reshape(chains, -1) - here[:, None]
        highest = np.maximum(gains.max(axis=1), 0)
        odds = np.exp(np.maximum(gains - highest[:, None], -60), dtype=np.float32).cumsum(axis=1)
        level = rng.random(chains) * (odds[:, -1] + np.exp(-highest))
        chosen = (odds < level[:, None]).sum(axis=1)
        column = np.repeat(lots, _SHARING) * _CANDIDATES + np.minimum(chosen, _CANDIDATES - 1)
        return np.where(chosen < _CANDIDATES, self._positions[:, column], position)


class _ToyPosteriors:
    """ln p(n, z|σ) with one toy per column, for z in the priors' widths. It notes the latest g."""

    def __init__(self, compiled: Compiled, value: float, counts: Array, drift: Array) -> None:
        self._compiled, self._value, self._counts, self._drift = compiled, value, counts, drift
        self._priors, size = compiled.prior.columns(), 1 + compiled.prior.size
        unused = (
            np.ones((3, size)),
            np.zeros((3, 0)),
            np.zeros(0),
            np.ones(len(counts)),
            1.0,
            1.0,
            1.0,
        )
        self._settings = Settings(True, compiled.kernel.formulas, 1.0, *unused)

    def __call__(self, position: Array) -> State:
        kernel, prior, rows = self._compiled.kernel, self._compiled.prior, np.zeros((0, 0))
        points = np.vstack([np.full(position.shape[1], self._value), position * prior.width])
        if self._compiled.yields.formulas:
            rows = kernel.formula_rows(prior.transform(points[1:]).values, with_slopes=True)
        heights, gradient = kernel.evaluate(
            self._priors, self._settings, self._counts, rows, points
        )
        gradient[1:] *= prior.width
        self.score = gradient[0] + (self._drift * gradient[1:]).sum(axis=0)
        return State(position, heights[0, 0], gradient[1:])
