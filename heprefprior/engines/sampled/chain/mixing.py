"""Whether the chains have forgotten their start or, if they never will, whether the starts agree."""

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.sampled.chain.tempering import Start

TRACKED = 1000
"""R-hat, pulls and draws cover this many parameters at most. Systematics come first."""
MAX_R_HAT = 1.05
LEAST_POPULATIONS = 4

_SPANS = 4
_MOVING = 0.02  # of a mode's variance, over which a chain must wander in every coordinate


class Mixing:
    """Sums of the coordinates and their squares, by chain and by span of steps."""

    def __init__(self, start: Start) -> None:
        self._names = start.joint.names
        self._origin = start.particles[:TRACKED].mean(axis=1)[:, None]
        self._variances = start.scale.variances()[:TRACKED]
        self._spans: list[Array] = []
        """Of equal length, but for the last. Each is 1, x and x², (3, coordinates, chains)."""
        self._populations: list[Array] = []
        """The same for earlier populations, summed over their chains."""

    def add(self, points: Array) -> None:
        """For (coordinates, steps, chains)."""
        sums = np.empty((3, len(self._origin), points.shape[2]))
        centred = points[:TRACKED] - self._origin[:, None]
        sums[0], sums[1], sums[2] = points.shape[1], centred.sum(axis=1), (centred**2).sum(axis=1)
        spans = self._spans
        if spans and spans[-1][0, 0, 0] < spans[0][0, 0, 0]:
            spans[-1] += sums
            return
        if len(spans) == 2 * _SPANS:
            spans[:] = [a + b for a, b in zip(spans[::2], spans[1::2], strict=True)]
        spans.append(sums)

    def restart(self) -> None:
        self._populations.append(np.sum(self._spans, axis=(0, 3)))
        self._spans = []

    def r_hat(self) -> tuple[float, str]:
        """The largest R-hat, and its parameter. It is infinite while it cannot be told.

        It compares the halves of the chains or, after a restart, the populations.
        """
        if self._populations:
            groups = [
                *self._populations,
                *([np.sum(self._spans, axis=(0, 3))] if self._spans else []),
            ]
            sums = np.stack(groups, axis=-1) if len(groups) >= LEAST_POPULATIONS else None
        else:
            sums = self._halves()
        if sums is None:
            return np.inf, self._names[0]
        means, spread = _moments(sums)
        within = (spread * sums[0] / (sums[0] - 1)).mean(axis=1)
        total = spread.mean(axis=1) + means.var(axis=1, ddof=1)
        ratios = np.divide(total, within, out=np.full_like(total, np.inf), where=within > 0)
        worst = int(np.argmax(ratios))
        return float(np.sqrt(ratios[worst])), self._names[worst]

    def moving(self) -> bool:
        """Whether the chains explore their surroundings, at least."""
        spread = _moments(np.sum(self._spans, axis=0))[1].mean(axis=1)
        return bool((spread > _MOVING * self._variances).all())

    def _halves(self) -> Array | None:
        middle = len(self._spans) // 2
        halves = [
            sum(part[1:], part[0]) for part in (self._spans[:middle], self._spans[middle:]) if part
        ]
        enough = len(halves) == 2 and min(half[0, 0, 0] for half in halves) >= 2
        return np.concatenate(halves, axis=2) if enough else None


def _moments(sums: Array) -> tuple[Array, Array]:
    means, squares = sums[1:] / sums[0]
    return means, np.maximum(squares - means**2, 0)
