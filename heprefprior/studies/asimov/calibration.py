"""What a few real posteriors say about all toys: a regression of an approximation's misfit.

The misfit of a toy, ln(real/approximate), is a constant, plus a smooth function of the toy's ranks,
plus a scatter of its own. The sizes of the last two are not known beforehand. They are averaged
over, so that a few runs which agree by chance do not make the errors small.
"""

import numpy as np

from heprefprior._types import Array, Indices

_SCORE_RANGE = 4.0  # normal scores beyond ±this do not occur among thousands of toys
_WAVES = np.arange(1, 9)  # the cosines over that range; the shortest resolves one unit of score
_OFFSET_WIDTH = 1.0  # of the constant's prior, around the runs' mean: wide beside any misfit
# The sizes are uniform in their logarithm, from this share of the results' own spread up to 1.
_LEAST_SIZE = 0.02
_SIZES = 16
_LEAST_SPREAD = 1e-6


def _smooth_functions(scores: Array) -> Array:
    """From (rankings, toys) to (functions, toys), each scaled to its prior width."""
    phases = np.pi / 2 * (1 + scores[:, None] / _SCORE_RANGE) * _WAVES[:, None]
    waves = np.cos(phases) / _WAVES[:, None] ** 2
    return np.vstack([scores / 2, *waves]) / float(np.sqrt(len(scores)))


def calibrated(
    approximate: Array,
    scores: Array,
    run: Indices,
    real: Array,
    errors: Array,
    *,
    scatter: bool,
    replicas: int,
    rng: np.random.Generator,
) -> Array:
    """Draws of what the real results of all toys may be, (replicas, toys). All are logarithms.

    Args:
        approximate: The approximate result of each toy, (toys,).
        scores: The normal scores of the toys' ranks, (rankings, toys).
        run: The toys that have the `real` results, with Monte Carlo `errors`.
        scatter: Whether toys with equal scores can differ.
    """
    misfit = real - approximate[run]
    functions = _smooth_functions(scores)
    known = functions[:, run]
    spread = max(float(real.std()), _LEAST_SPREAD)
    sizes = np.geomspace(_LEAST_SIZE * min(spread, 1), 1, _SIZES)
    smooth, rough = (grid.ravel() for grid in np.meshgrid(sizes, sizes if scatter else [0.0]))
    noise = rough[:, None] ** 2 + errors**2 + (_LEAST_SIZE * _LEAST_SPREAD) ** 2
    covariance = smooth[:, None, None] ** 2 * (known.T @ known) + _OFFSET_WIDTH**2
    covariance += noise[:, :, None] * np.eye(run.size)
    centred = misfit - misfit.mean()
    solved = np.linalg.solve(covariance, centred)
    log_evidence = -(solved @ centred + np.linalg.slogdet(covariance)[1]) / 2
    weights = np.exp(log_evidence - log_evidence.max())
    # Evenly spaced draws of the sizes leave less noise in the errors than random ones.
    size = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(replicas) + 0.5) / replicas)
    smooth, rough = smooth[size, None], rough[size, None]

    # Matheron's rule: a draw from the prior, corrected by its misfit, is one from the posterior.
    drawn = _OFFSET_WIDTH * rng.standard_normal((replicas, 1))
    drawn = drawn + smooth * rng.standard_normal((replicas, len(functions))) @ functions
    drawn += rough * rng.standard_normal(drawn.shape)
    left = centred - drawn[:, run] - errors * rng.standard_normal((replicas, run.size))
    pulls = np.linalg.solve(covariance[size], left[:, :, None])[:, :, 0]
    drawn += _OFFSET_WIDTH**2 * pulls.sum(axis=1, keepdims=True)
    drawn += smooth**2 * (pulls @ known.T) @ functions
    drawn[:, run] += rough**2 * pulls
    return np.asarray(approximate + misfit.mean() + drawn)
