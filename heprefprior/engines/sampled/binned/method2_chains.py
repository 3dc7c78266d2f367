"""Method 2's information from short Hamiltonian chains, for a model of any size.

The score ∂σ ln p(n|σ) of the marginalised model, for simulated counts n, is the posterior mean,
over the nuisance coordinates z, of

    g = ∂σ ln p(n|σ, z) + v·∇z ln p(n, z|σ),

for any v, since the second term has mean zero. With v the drift of the linearised model, g hardly
varies, even where systematics dominate. The z that generated a toy is a draw from that toy's
posterior, so two short chains start there. The product of their means estimates the squared score
without the upward bias that squaring one mean would have.
"""

import math
from dataclasses import dataclass

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.linearised import Linearisation
from heprefprior.engines.sampled.binned.method2_sums import PriorSums
from heprefprior.engines.sampled.binned.method2_toys import (
    Directions,
    Simulated,
    informative_counts,
    of_shape,
    outer,
)
from heprefprior.engines.sampled.budget import Clock
from heprefprior.model.compiled.launch import in_parallel
from heprefprior.model.compiled.yields import Value
from heprefprior.samplers.leapfrog import State, trajectory

# A quarter turn of a normal posterior's oscillation forgets both z and z².
_PATH = 1.5
_MAX_STEPS = 48
_CURVATURE_STEP = 1e-4
_TOYS = (16, 512)
_JACOBIAN_ENTRIES = (200_000, 10_000_000)  # of a batch: for speed with 128 toys, and at most
_LEAST_TOYS = 256
_CHAIN_LENGTHS = (4, 256)
_ACCEPTANCE = 0.78
# As a fraction of I. Only its change with σ matters, and only through a square root.
_TOLERATED_BIAS = 0.08
_EVALUATIONS_PER_DRAW = 5


class ToyChains:
    """The information at some values of σ."""

    def __init__(
        self, compiled: Compiled, values: Array, care: Array, rng: np.random.Generator
    ) -> None:
        """`care` says how much each value matters, from 0 to 1."""
        self._compiled, self._values, self._care, self._rng = compiled, values, care, rng
        entries = compiled.yields.size * (compiled.yields.layout.shared + 4)
        quick, room = np.divide(_JACOBIAN_ENTRIES, entries)
        self._toys = int(np.clip(min(max(quick, 128), room), *_TOYS)) // 8 * 8
        self._length = _CHAIN_LENGTHS[0]
        self._step = min(1.0, 1.4 * max(compiled.prior.size, 1) ** -0.25)
        self._batches: list[list[Scores]] = []

    def refine(self, clock: Clock) -> Simulated:
        toys = Toys(self._compiled, self._toys, self._rng)

        def scores(value: Value) -> Scores:
            with np.errstate(all="ignore"):  # trajectories that diverge are rejected
                return toys.scores(value, self._length, self._step, clock)

        self._batches.append(batch := in_parallel(scores, list(self._values)))
        acceptance = float(np.average([scores.acceptance for scores in batch], weights=self._care))
        self._step = min(1.0, self._step * np.exp(1.5 * (acceptance - _ACCEPTANCE)))
        return self._summary(sum(scores.evaluations for scores in batch) / _EVALUATIONS_PER_DRAW)

    def _pooled(self, field: str) -> Array:
        """(values, ..., toys)."""
        batches = [[getattr(scores, field) for scores in batch] for batch in self._batches]
        return np.concatenate(batches, axis=-1)

    def _summary(self, cost: float) -> Simulated:
        """The estimate so far. If the chains' memory limits it, they start again, longer."""
        directions = Directions(self._pooled("squared"))
        squared, controls = (directions(self._pooled(field)) for field in ("squared", "controls"))
        care = np.repeat(self._care, directions.size)
        toys = squared.shape[1]
        corrected = np.array([_controlled(*pair) for pair in zip(squared, controls, strict=True)])
        noise = corrected.std(axis=1) / np.sqrt(toys)
        information = np.maximum(corrected.mean(axis=1), np.maximum(noise, 1e-300))
        within, lagged, stuck = (
            directions(self._pooled(field)) / information[:, None]
            for field in ("within", "lagged", "stuck")
        )
        # The autocorrelation is noisy, and much the same at all σ, so they share one estimate.
        inner = np.maximum(within.mean(axis=1), 1e-300)
        memories = care / inner @ lagged / care.sum()
        memory, doubt = np.clip(memories.mean(), 0, 1), memories.std() / np.sqrt(toys)
        # The points of a pair are at least twice that lag apart, which squares it.
        of_stuck = np.abs(stuck.mean(axis=1)) * inner / (1 + inner)
        bias = inner * max(memory**2 - doubt**2, 0) + of_stuck
        # Only the change with σ matters. The bias is known roughly, and its change more so.
        of_noise = np.cov(corrected / information[:, None]) / toys
        of_bias = (np.outer(bias, bias) + np.diag(bias**2) / 4) / 4
        determinant, of_noise = directions.determinant(information, of_noise)
        of_bias = directions.determinant(information, of_bias)[1]

        doubts = []
        if toys < _LEAST_TOYS or (noise > 0.3 * information).any():
            doubts.append(f"Method 2's prior rests on too few toys ({toys})")
        certain = inner * max(memory - 2 * doubt, 0) ** 2 + of_stuck
        if unmixed := np.average(certain, weights=care**2) > _TOLERATED_BIAS:
            doubts.append("the chains behind Method 2's prior have not mixed")
        limiting = of_shape(of_bias, self._care) > max(of_shape(of_noise, self._care), 1e-6)
        if (unmixed or limiting) and self._length < _CHAIN_LENGTHS[1]:
            self._length, self._batches = 2 * self._length, []
        return Simulated(determinant, of_noise + of_bias, doubts, cost)


def simulation(
    compiled: Compiled, values: Array, care: Array, rng: np.random.Generator
) -> PriorSums | ToyChains:
    """Sums over the prior if they can resolve the toys' posteriors, and else chains."""
    return PriorSums.if_resolved(compiled, values, rng) or ToyChains(compiled, values, care, rng)


@dataclass(frozen=True, eq=False)
class Scores:
    """Per pair of parameters and per toy. All carry the toy's importance weight."""

    squared: Array
    controls: Array
    """Quantities of mean zero that follow `squared`, with a further axis before the toys'."""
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
        step = _CURVATURE_STEP * prior.width
        down, self._prior_gradient, up = (
            prior.transform(self._z + k * step).gradient * prior.width for k in (-1, 0, 1)
        )
        self._prior_curvature = (up - down) / (2 * _CURVATURE_STEP)

    def scores(self, value: Value, length: int, step: float, clock: Clock) -> Scores:
        """Run the chains for `length` trajectories."""
        compiled, linear = self._compiled, self._linearisation.at(value)
        slopes, statistics, drifts = linear.of_all()
        counts, weights = informative_counts(self._uniforms, linear.mean, slopes)
        toys, rng = weights.size, np.random.default_rng(self._seed)
        posterior = _ToyPosteriors(compiled, value, np.tile(counts, 2), np.tile(drifts, 2))
        state = posterior(np.tile(self._z / compiled.prior.width, 2))
        current = posterior.score
        history, moves, acceptance = [current], [], 0.0
        steps = min(math.ceil(_PATH / step), _MAX_STEPS) if compiled.prior.size else 1
        for _ in range(length):
            clock.check()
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

        g, half = np.reshape(history, (length + 1, -1, 2, toys)).transpose(2, 1, 0, 3), length // 2
        # Laid back to back, the two chains are one. Any two of its points that are `length` apart
        # or more count as independent.
        series = np.hstack([g[0, :, :0:-1], g[1]])
        products = outer(series[:, length:], np.cumsum(series[:, : length + 1], axis=1))
        squared = weights * products.sum(axis=2) / ((length + 1) * (length + 2) / 2)
        middle, last = (g[0] - g[1])[:, [half, -1]].swapaxes(0, 1)
        idle = ~np.reshape(moves[: half + 1], (-1, toys)).any(axis=0)
        return Scores(
            squared=squared,
            controls=self._controls(value, linear.mean, statistics, drifts, weights, g[0, :, 0]),
            within=weights * (outer(middle, middle) + outer(last, last)) / 4,
            lagged=weights * outer(middle, last) / 2,
            stuck=squared * idle,
            acceptance=acceptance,
            evaluations=2 * toys * (1 + length * steps),
        )

    def _controls(
        self,
        value: Value,
        mean: Array,
        statistics: Array,
        drifts: Array,
        weights: Array,
        first: Array,
    ) -> Array:
        """`first` is g at the generating z, where it is linear in the counts."""
        from_prior = (drifts * self._prior_gradient).sum(axis=1)
        given_z = outer(statistics, statistics * mean).sum(axis=2) + outer(from_prior, from_prior)
        # For a fixed v, (v·∇ ln π)² + v·∇² ln π·v has mean zero under the prior.
        v = self._compiled.linearisation.at(value).of_all()[2][..., 0]
        along = v @ self._prior_gradient
        stein = outer(along, along) + outer(v, v) @ self._prior_curvature
        excess = np.eye(len(v))[..., None] * (weights - 1)
        return np.stack([weights * outer(first, first) - given_z, stein, excess], axis=2)


class _ToyPosteriors:
    """ln p(n, z|σ) with one toy per column, for z in the priors' widths. It notes the latest g."""

    def __init__(self, compiled: Compiled, value: Value, counts: Array, drift: Array) -> None:
        self._compiled, self._value, self._counts, self._drift = compiled, value, counts, drift
        self._priors = compiled.prior.columns()

    def __call__(self, position: Array) -> State:
        kernel, prior, rows = self._compiled.kernel, self._compiled.prior, np.zeros((0, 0))
        size, z = len(self._drift), position * prior.width
        points = np.vstack([np.repeat(np.reshape(self._value, (size, 1)), z.shape[1], axis=1), z])
        if self._compiled.yields.formulas:
            rows = kernel.formula_rows(prior.transform(z).values, with_slopes=True)
        heights, gradient = kernel.evaluate(
            self._priors, self._compiled.conditional, self._counts, rows, points
        )
        gradient[size:] *= prior.width
        self.score = gradient[:size] + (self._drift * gradient[size:]).sum(axis=1)
        return State(position, heights[0, 0], gradient[size:])


def _controlled(values: Array, controls: Array) -> Array:
    """The values less their regression on controls of mean zero.

    Each half of the toys takes its coefficients from the other, which keeps the mean unbiased.
    """
    second = np.arange(values.size) // 2 % 2 == 1
    corrected = values.copy()
    for half in (second, ~second):
        centred = controls[:, ~half] - controls[:, ~half].mean(axis=1, keepdims=True)
        size = np.sqrt((controls[:, ~half] ** 2).sum(axis=1)) + 1e-300
        fit = np.linalg.lstsq(centred.T / size, values[~half], rcond=1e-6)[0]
        corrected[half] -= (fit / size) @ controls[:, half]
    return corrected
