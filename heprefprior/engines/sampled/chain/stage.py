"""The densities that a run passes through: base^(1−β) × joint^β × a flattening.

The base is the priors, with heavier tails. The flattening is a factor in σ that gives the tails of
the posterior more than their share of the draws. A tail can hide like a mode: it may hold 0.3% of
the probability and lie where chains seldom go. The sampled density is raised there, by smooth steps
in ln σ, and the draws are weighted back.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heprefprior._types import Array, Mask
from heprefprior.model.compiled.coordinates import JointPrior
from heprefprior.model.compiled.yields import smooth_step

_LEVELS = np.array([0.158655, 0.5, 0.841345])  # a width below the centre, the centre, and above
_WIDE = 3.0  # degrees of freedom where nothing is known beforehand
# The posterior's probability beyond each knot of a tail, and the least share of the draws for the
# stretch that begins there.
_TAIL = (0.03, 0.003)
_SHARES = (0.05, 0.015)
_LARGEST_STEP = np.log(10)
# More knots follow, a decade of probability apart, while this much of the variance lies beyond.
_VARIANCE_LEFT = 0.15
_MOST_KNOTS = 8


@dataclass(frozen=True, eq=False)
class Base:
    """A Student t in each coordinate or, where `freedom` is 0, the parameter's own prior.

    A mode that lies four widths out in a normal prior would get no particle from it. The more
    parameters there are, the lighter the tails must be for the whole to stay near the priors.
    """

    centre: Array
    """(coordinates,), like the next two."""
    width: Array
    freedom: Array
    prior: JointPrior

    @classmethod
    def around(
        cls,
        first: tuple[Array | float, Array | float],
        prior: JointPrior,
        start: Array,
        per_bin: Mask,
    ) -> "Base":
        """`first` has the centres and the widths for the parameters of interest, and `start` the
        central point in the others, (parameters, 1). Parameters of one bin keep their priors."""
        low, centre, high = prior.coordinates(prior.quantiles(_LEVELS)).T
        freedom = np.where(per_bin, 0.0, 2 + 2 * np.sqrt(np.sum(~per_bin)))
        # A free factor's bounds are no belief, and may be many decades from where it lies.
        free_width = np.maximum(prior.width[:, 0], np.abs(start[:, 0]) * ~prior.logarithmic)
        return cls(
            np.append(first[0], np.where(prior.free, start[:, 0], centre)),
            np.append(first[1], np.where(prior.free, free_width, (high - low) / 2)),
            np.append(np.full(np.size(first[0]), _WIDE), np.where(prior.free, _WIDE, freedom)),
            prior,
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Points, (coordinates, count)."""
        points, student = np.empty((self.centre.size, count)), self.freedom > 0
        if not student.all():
            points[-self.prior.size :] = self.prior.coordinates(self.prior.draw(count, rng))
        offsets = rng.standard_t(self.freedom[student, None], (student.sum(), count))
        points[student] = self.centre[student, None] + self.width[student, None] * offsets
        return points

    def log_student(self, points: Array) -> Array:
        """The log density, up to a constant, if all coordinates have a Student t."""
        pulls = (points - self.centre[:, None]) / self.width[:, None]
        return np.asarray(-(self.freedom + 1) / 2 @ np.log1p(pulls**2 / self.freedom[:, None]))


class Flattening(NamedTuple):
    """ln(factor) = Σ height·h((ln σ − centre)/width)/2, with the smooth step h."""

    heights: Array
    centres: Array
    widths: Array

    @classmethod
    def none(cls) -> "Flattening":
        return cls(np.zeros(0), np.zeros(0), np.zeros(0))

    def __call__(self, log_value: Array) -> Array:
        total = np.zeros_like(log_value)
        for height, centre, width in zip(*self, strict=True):
            total += height / 2 * smooth_step((log_value - centre) / width)
        return total


def flattening(log_value: Array, sampled: Array, posterior: Array, *, deep: bool) -> Flattening:
    """From particles with their weights under the unflattened density and under the posterior.

    With `deep`, the upper tail is followed as far out as the variance needs.
    """
    order = np.argsort(log_value)
    y, sampled, posterior = log_value[order], sampled[order], posterior[order]
    sampled, posterior = sampled / sampled.sum(), posterior / posterior.sum()
    value = np.exp(y - y[-1])
    squares = posterior * (value - posterior @ value) ** 2 * deep
    steps = _steps(y, sampled, posterior, squares / (squares.sum() + 1e-300))
    lower = _steps(-y[::-1], sampled[::-1], posterior[::-1], np.zeros_like(y))
    steps += [(-height, -centre, width) for height, centre, width in lower]
    return Flattening(*np.reshape(steps, (-1, 3)).T.copy())


def _steps(
    y: Array, sampled: Array, posterior: Array, variance: Array
) -> list[tuple[float, float, float]]:
    """The steps of the upper tail of rising `y`. The weights each add up to 1."""
    sampled, posterior, variance = (
        np.cumsum(w[::-1])[::-1] for w in (sampled, posterior, variance)
    )

    def particle(level: float) -> int:
        return int(np.searchsorted(-posterior, -level, side="right")) - 1

    levels, shares = [0.5, *_TAIL], list(_SHARES)
    while len(shares) < _MOST_KNOTS and variance[particle(levels[-1])] > _VARIANCE_LEFT:
        if particle(levels[-1]) == y.size - 1:  # the particles reach no further yet
            break
        levels.append(levels[-1] / 10)
        shares.append(_SHARES[-1])
    knots = [particle(level) for level in levels]
    at = np.append(y[knots], y[knots[-1]] + 0.7 * (y[knots[-1]] - y[knots[-2]]))
    steps, raised = [], 0.0
    for k, share in enumerate(shares, start=1):
        lacking = np.log(share / max(sampled[knots[k]], 1e-300)) - raised
        if lacking > 0.1 and at[k + 1] > at[k - 1]:
            raised += (height := min(lacking, _LARGEST_STEP))
            steps.append((height, (at[k + 1] + at[k - 1]) / 2, (at[k + 1] - at[k - 1]) / 2))
    return steps


class Stage(NamedTuple):
    """One density on the way from the base to the joint density, and its coordinates.

    It is base^(1−β) × joint^β × the flattening.
    """

    beta: float
    flattening: Flattening
    shear: Array
    """The nuisance coordinates are measured from a ridge: z = z′ + shear × `ridge(first)`."""
