"""The density that tempering starts from: the priors, with heavier tails."""

from dataclasses import dataclass

import numpy as np

from heprefprior._types import Array, Mask
from heprefprior.model.compiled.coordinates import JointPrior

_LEVELS = np.array([0.158655, 0.5, 0.841345])  # a width below the centre, the centre, and above
_WIDE = 3.0  # degrees of freedom where nothing is known beforehand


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
