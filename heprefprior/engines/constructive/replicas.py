"""The prior π_k at one σ, from the posteriors of k replicas of the experiment.

Eq. (14) averages ln p(σ | k replicas) over replicas that are made at σ. Here that logarithm is
first averaged over each posterior, which makes it minus the posterior's entropy H:

    ln π_k(σ) = −E[H | σ].

The limit is the same, and the noise far less. The starting prior is flat within a window around σ.
Where the posteriors do not fit into their window, as beside σ = 0, k is too small, and the result
is NaN. Likelihoods are multiplied by adding their logarithms, so nothing underflows.
"""

from itertools import combinations, islice

import numpy as np
from scipy import special

from heprefprior._types import Array
from heprefprior.engines.constructive.experiments import (
    BATCHES,
    POLYNOMIAL,
    Experiment,
    Outcomes,
    SimulatedExperiment,
)
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.general.probe import mismatch, not_finite

_NORMAL_GRID = np.linspace(-6, 6, 25)  # in standard deviations of a nearly normal posterior
_ABOVE_ROUNDING = 2e4  # so that the curvature of ln L is good to a part in a thousand
_MISMATCH = 0.05  # beyond the noise, between what simulate makes and what ln L expects
_LOPSIDED = 0.4  # the most that a batch's squared mean score may be of its mean square
_MOST_OUTCOMES = 16_384
_CENTRING_STEPS = 8
_GRID_RATIO = 1.1  # of the distances from σ of neighbouring points
_FINEST = 0.01  # the least of those distances, over that which k replicas can resolve at best
_FITS = 2e-3  # the most that the posteriors may have at the window's ends, over their maximum
_BLOCKS = 8
_HALVES = np.array([np.isin(range(_BLOCKS), c) for c in combinations(range(_BLOCKS), 4)], float)
_IMPOSSIBLE = -1e200  # for ln 0, in sums with factors of 0


def _entropy(log_likelihood: Array, cells: Array) -> Array:
    """−∫ p ln p dσ of posteriors, (..., cells), in cells of the given lengths."""
    mass = special.softmax(log_likelihood + np.log(cells), axis=-1)
    return np.asarray(special.entr(mass).sum(axis=-1) + mass @ np.log(cells))


def smooth_outcomes(
    experiment: Experiment, value: float, size: int, clock: Clock
) -> tuple[list[Outcomes], float]:
    """Batches of outcomes to draw replicas from, and their window; none if rounding prevails.

    The window shrinks until ln L is a polynomial within it. The batches grow until each has scores
    of both signs, as it must even where rare outcomes carry the information.
    """
    half_width = experiment.window(value)
    while batches := experiment.outcomes(value, half_width, size, clock):
        means, squares = (
            np.array([weight @ polynomial**power for weight, polynomial, _ in batches])
            for power in (1, 2)
        )
        score, curvature, _, fourth = np.sqrt(squares.mean(axis=0))
        if curvature < _ABOVE_ROUNDING * batches[0].rounding or half_width < 1e-12 * value:
            break
        # The score has the mean zero, and its mean square is the mean curvature.
        zeros = means[:, 0] / score, (squares[:, 0] + 2 * means[:, 1]) / score**2
        misfit = max(map(_beyond_noise, zeros))
        balanced = (means**2 <= _LOPSIDED * squares)[:, 0].all()
        gross = balanced and misfit > 5 * _MISMATCH and size >= _MOST_OUTCOMES / 16
        if not max(fourth, 10 * _beyond_noise(means[:, 3])) <= POLYNOMIAL * curvature:
            half_width /= 4
        elif balanced and misfit < _MISMATCH:
            return _centred(batches), half_width
        elif size < _MOST_OUTCOMES and not gross and isinstance(experiment, SimulatedExperiment):
            size *= 4
        else:
            raise mismatch(
                "log_likelihood does not fit the mean or the spread of simulated data at "
                f"σ = {value:g}"
            )
    return [], half_width


def _beyond_noise(batches: Array) -> float:
    """How much further from zero their mean is than its noise can explain."""
    return float(abs(batches.mean()) - 4 * batches.std() / np.sqrt(BATCHES))


def _centred(batches: list[Outcomes]) -> list[Outcomes]:
    """The outcomes, reweighted as little as gives the score its true mean of zero.

    Sets of any number of replicas can then be drawn from them, and their posteriors stay at σ.
    """
    result = []
    for outcomes in batches:
        weight, score = outcomes.probability, outcomes.polynomial[:, 0]
        for _ in range(_CENTRING_STEPS):
            change = -score * (weight @ score) / (weight @ score**2)
            weight = weight * np.maximum(1 + change, 0.1)
            weight *= outcomes.probability.sum() / weight.sum()
        result.append(outcomes._replace(probability=weight))
    return result


def from_outcomes(
    batches: list[Outcomes], half_width: float, replicas: int, rng: np.random.Generator
) -> Array:
    """ln π_k for k = replicas and a quarter of it, (2, batches), if ln L is smooth."""
    result = np.full((2, BATCHES), np.nan)
    for batch, (probability, polynomial, _) in enumerate(batches):
        if np.isfinite(probability).all():
            sums = rng.poisson(np.outer([replicas, replicas / 4], probability)) @ polynomial
            std = (-2 * sums[:, 1:2]) ** -0.5
            u = sums[:, :1] * std**2 + std * _NORMAL_GRID
            heights = sum(sums[:, power - 1, None] * u**power for power in range(1, 5))
            entropy = _entropy(np.asarray(heights), np.ones(u.shape[1])) + np.log(std[:, 0])
            result[:, batch] = np.where(np.abs(u).max(axis=1) < 1, -entropy, np.nan)
    return np.asarray(result - np.log(half_width))


def from_fresh_toys(
    experiment: SimulatedExperiment, value: float, replicas: int, sets: int, clock: Clock
) -> Array:
    """The same for any ln L, with no replica used twice in one posterior.

    Each batch has `sets` times 2k toys. They form eight blocks, any four of which are k replicas.
    """
    steps = np.log(value * replicas / (_FINEST * min(value, experiment.width)))
    distances = value * _GRID_RATIO ** -np.arange(int(steps / np.log(_GRID_RATIO)))
    edges = np.concatenate([-distances, distances[::-1]])
    values, cells = value + (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    result, at_ends = np.zeros((2, BATCHES)), 0.0
    if not (points := experiment.points_needed(value, experiment.window(value), clock)):
        return result * np.nan
    for batch in range(BATCHES):
        sources = np.full(2 * replicas * sets, value)
        toys = experiment.log_likelihoods(sources, values, points, batch, clock)
        for _ in range(sets):
            blocks = np.array([sum(islice(toys, replicas // 4)) for _ in range(_BLOCKS)])
            if not np.isfinite(blocks[:, values.size // 2]).all():
                raise not_finite(value)
            blocks = np.maximum(blocks - blocks.max(axis=1, keepdims=True), _IMPOSSIBLE)
            result[:, batch] -= [
                _entropy(h, cells).mean() / sets for h in (_HALVES @ blocks, blocks)
            ]
            at_ends += np.exp(blocks[:, [0, -1]]).mean() / (sets * BATCHES)
        if at_ends > _FITS:
            return result * np.nan
    return result
