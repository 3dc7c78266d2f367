"""The mode and the covariance that a sampler starts from."""

from collections.abc import Sequence

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.sampled.chain.problem import Clock
from heprefprior.samplers.protocol import LogDensity, Target
from heprefprior.samplers.scale import Scale, matrix_power

MAX_DENSE = 600
"""Above this many coordinates, only the shared parameters get a dense covariance."""

_HESSIAN_STEP = 1e-3
# No direction is taken to be more than some three times as wide as the prior is.
_LEAST_CURVATURE = 0.1
# Far above any real value, and small enough that a line search can do arithmetic with it.
_FORBIDDEN = 1e30
_MAX_CALLS = 5000
_MIRROR_SCAN = np.geomspace(0.01, 6, 48)
# A mode that is this much lower in ln(density) holds too little probability to move a quantile.
_NEGLIGIBLE_MODE = 12.0


def make_target(
    names: tuple[str, ...],
    evaluate: LogDensity,
    guess: Array,
    widths: tuple[Array, Array],
    coupled: int,
    clock: Clock,
    folds: Sequence[int] = (),
    guesses: Sequence[Array] = (),
) -> Target:
    """The target of a log density.

    `widths` are, per coordinate, the prior's width and a guess of the posterior's with the other
    coordinates held. The first `coupled` coordinates are the most correlated ones. The
    coordinates in `folds` may have a second mode, on the other side of zero; and there may be
    others near `guesses`.
    """

    def guarded(points: Array, with_gradient: bool) -> tuple[Array, Array]:
        clock.check()
        with np.errstate(all="ignore"):  # samplers try absurd points, where the density is zero
            log_density, gradient = evaluate(points, with_gradient)
            usable = np.isfinite(log_density + gradient.sum(axis=0))
        if usable.all():
            return log_density, gradient
        return np.where(usable, log_density, -np.inf), np.where(usable, gradient, 0.0)

    leading = guess.size if guess.size <= MAX_DENSE else coupled
    start = _mode(guarded, guess, _normal_scale(guarded, guess, widths, leading))
    scale = _normal_scale(guarded, start, widths, leading)
    jumps = []
    hints: list[int | Array] = [*folds, *guesses]
    for hint in hints:
        if isinstance(hint, int):
            other = _mirror_mode(guarded, start, scale, hint)
        else:
            other = _mode(guarded, hint, _normal_scale(guarded, hint, widths, leading))
            other = other if np.linalg.norm(scale.solve((other - start)[:, None])) > 2 else start
        here, there = guarded(np.column_stack([start, other]), False)[0]
        if there > here and other is not start:
            start, other = other, start
            scale = _normal_scale(guarded, start, widths, leading)
        if other is not start and abs(here - there) < _NEGLIGIBLE_MODE:
            jumps.append(other - start)
    return Target(names, start, scale, guarded, tuple(jumps))


def _mirror_mode(evaluate: LogDensity, mode: Array, scale: Scale, row: int) -> Array:
    """A second mode at which one coordinate has the other sign, or else `mode` itself."""
    if mode[row] ** 2 < scale.variances()[row]:  # no valley between them that could hold a chain
        return mode
    line = np.repeat(mode[:, None], _MIRROR_SCAN.size, axis=1)
    line[row] = -np.sign(mode[row]) * _MIRROR_SCAN
    heights = evaluate(line, False)[0]
    rising = np.flatnonzero(heights[1:] > heights[:-1]) + 1
    if not rising.size:
        return mode
    other = _mode(evaluate, line[:, rising[np.argmax(heights[rising])]], scale)
    return other if other[row] * mode[row] < 0 else mode


def _normal_scale(
    evaluate: LogDensity, point: Array, widths: tuple[Array, Array], leading: int
) -> Scale:
    """From the Hessian, by differences of the gradient in one batch."""
    prior, conditional = widths[0][:leading], widths[1][:leading]
    steps = np.eye(point.size, leading) * _HESSIAN_STEP * conditional
    gradients = evaluate(point[:, None] + np.hstack([-steps, steps]), True)[1][:leading]
    hessian = (gradients[:, :leading] - gradients[:, leading:]) / (2 * _HESSIAN_STEP * conditional)
    relative = (hessian + hessian.T) / 2 * np.outer(prior, prior)
    dense = prior[:, None] * matrix_power(relative, -0.5, least=_LEAST_CURVATURE)
    return Scale(dense, widths[1][leading:])


def _mode(evaluate: LogDensity, guess: Array, scale: Scale) -> Array:
    """Minimise in coordinates where the curvature at the guess is 1, which takes few steps."""
    latest: dict[bytes, tuple[float, Array]] = {}

    def cost_and_gradient(unit: Array) -> tuple[float, Array]:
        unit = np.asarray(unit)
        if unit.tobytes() not in latest:
            log_density, gradient = evaluate(guess[:, None] + scale(unit[:, None]), True)
            latest.clear()
            cost = min(-float(log_density[0]), _FORBIDDEN)
            latest[unit.tobytes()] = cost, -scale.transposed(gradient)[:, 0]
        return latest[unit.tobytes()]

    origin = np.zeros(guess.size)
    if guess.size > MAX_DENSE:  # Minuit keeps a dense matrix
        from scipy.optimize import minimize

        best = minimize(cost_and_gradient, origin, jac=True, method="L-BFGS-B").x
    else:
        from iminuit import Minuit

        minuit = Minuit(
            lambda unit: cost_and_gradient(unit)[0],
            origin,
            grad=lambda unit: cost_and_gradient(unit)[1],
            g2=np.ones_like,
        )
        minuit.errordef, minuit.errors, minuit.strategy = Minuit.LIKELIHOOD, 1.0, 0
        minuit.tol = 50.0  # a start within a third of a width of the mode is as good as any
        best = np.array(minuit.migrad(_MAX_CALLS, iterate=1).values)
    if not cost_and_gradient(best)[0] <= cost_and_gradient(origin)[0]:
        best = origin
    return np.asarray(guess + scale(best[:, None])[:, 0])
