"""What the peers for workspaces share: their input, limits from their draws, and a time limit.

Method 1 comes from the flat draws by reweighting. The time runs from reading the workspace to the
last draw, so it includes compilation.
"""

import math
import multiprocessing
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.published import Workspace

CHAINS = 2
"""One on each core."""
_BATCHES = 40

Steps = tuple[int, int]
"""Of warm-up and of sampling, in each chain."""


@dataclass(frozen=True)
class Run:
    seconds: float
    limits: dict[str, tuple[float, float]]
    """The 95% limit and its Monte Carlo error, for "flat" and "method1"."""


def _limit(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The error is that of the cdf, from batch means, over the density near the limit."""
    low, limit, high = np.quantile(
        values, [0.93, 0.95, 0.97], weights=weights, method="inverted_cdf"
    )
    batches = (weights * ((values <= limit) - 0.95)).reshape(_BATCHES, -1).mean(axis=1)
    cdf_error = batches.std(ddof=1) / math.sqrt(_BATCHES) / weights.mean()
    return float(limit), float(cdf_error * (high - low) / 0.04)


def limits(
    points: np.ndarray, poi: int, expected: Callable[[np.ndarray], np.ndarray]
) -> dict[str, tuple[float, float]]:
    """From the flat posterior's draws, (draws, parameters), and the means at one point."""

    def prior(point: np.ndarray) -> float:
        direction = np.arange(point.size) == poi
        mean, raised = (np.asarray(expected(point + k * direction)) for k in (0, 1))
        return math.sqrt(((raised - mean) ** 2 / mean).sum())

    values, weights = points[:, poi], np.array([prior(point) for point in points])
    return {"flat": _limit(values, np.ones_like(values)), "method1": _limit(values, weights)}


def within(
    seconds: float, peer: Callable[[Workspace, Steps], Run], workspace: Workspace, steps: Steps
) -> Run | None:
    """The peer's run in a process of its own, or None if that takes too long."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(peer, (workspace, steps)).get(seconds)
        except multiprocessing.TimeoutError:
            return None
