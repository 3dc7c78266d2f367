"""The curve of the Bayes factor on the sampled route."""

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from heprefprior._notes import NOT_CONVERGED, Note
from heprefprior._progress import progress_bar
from heprefprior._types import Array
from heprefprior.engines.bayes_factor import Curve, endless
from heprefprior.engines.options import Options
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.density import BinnedJoint
from heprefprior.engines.sampled.binned.free_factors import check_free_factors
from heprefprior.engines.sampled.binned.held import HeldJoint
from heprefprior.engines.sampled.binned.path import Path
from heprefprior.engines.sampled.chain.problem import Clock
from heprefprior.engines.sampled.chain.progress import budget, out_of_time
from heprefprior.engines.sampled.chain.tempering import temper
from heprefprior.engines.sampled.threads import one_blas_thread
from heprefprior.model.binned import Model

# Particles of the whole posterior scout for its peaks, and the path passes this share of them.
_SCOUTS, _COVERED = (128, 1024), 0.98
_PER_PRECISION = 4.0  # the error of the significance that is aimed at
_BETWEEN = 16  # points of the curve in each step of the path
_APART, _PATIENCE = 2.5, 64  # standard errors, and sweeps


def curve(model: Model, value: float, options: Options) -> Curve:
    compiled, counts = Compiled(model), model.observed
    rng = np.random.Generator(np.random.SFC64([options.seed, 7]))
    with (
        one_blas_thread(),
        budget(options) as clock,
        progress_bar("Evidence", show=options.progress) as advance,
    ):
        check_free_factors(compiled, counts)
        joint = BinnedJoint(compiled, counts, 1)
        joint.particles = int(np.clip(joint.chains, *_SCOUTS))
        heights, nuisances = temper(joint, rng, clock).heights
        end = float(np.exp(np.quantile(heights.log_value, _COVERED)))
        if (compiled.rates(nuisances).expected(0.0)[counts > 0] == 0).all(axis=1).any():
            return endless(max(value, end))
        advance(0.2)
        path = Path(HeldJoint(compiled, counts, 0.0), value, end, rng, clock)
        advance(0.6)
        found = _converged(path, value, options, clock)
    quoted = found.values[np.argmax(found.heights)], value, 0.0
    pressed = {note.unprefixed(): note for at in quoted for note in path.warnings(at)}
    return found._replace(warnings=(*pressed.values(), *found.warnings))


def _converged(path: Path, value: float, options: Options, clock: Clock) -> Curve:
    """While the two populations disagree, they are run twice as long and measured afresh."""
    sweeps, more, end = 0, 1, ""
    while True:
        for _ in range(more):
            path.sweep()
        sweeps += more
        heights, parts = path.log_ratios()
        mean, noise = heights.mean(axis=0), np.sqrt((parts**2).sum(axis=(0, 2))) / 2
        gap = np.abs(heights[0] - heights[1]) / 2
        errors = np.hypot(noise, np.maximum(gap - noise, 0))
        quoted = [int(np.argmax(mean)), int(np.searchsorted(path.values, value))]
        allowed = _PER_PRECISION * options.precision * np.sqrt(np.maximum(2 * np.abs(mean), 1))
        apart = (gap > _APART * noise + 1e-9)[quoted].any()
        found = _curve(path.values, mean, errors)
        if (errors <= allowed / (4 if apart else 1))[quoted].all():
            return found
        problem = f"the Monte Carlo error of ln B is still {errors[quoted].max():.2g}"
        if apart and sweeps >= _PATIENCE:
            problem = "the paths up from no signal and down to it find different modes"
            end = "The errors cover both"
        elif path.draws >= options.max_draws:
            end = f"The run reached max_draws = {options.max_draws:,}; raise it"
        elif clock.nearly_over():
            end = out_of_time(options)
        if end:
            return found._replace(warnings=(Note(NOT_CONVERGED, "NOT CONVERGED", [problem], end),))
        more = sweeps if apart else 1 + sweeps // 4
        if apart:
            path.forget()


def _curve(values: Array, heights: Array, errors: Array) -> Curve:
    """Splines fill in between the values of the path. They are in the logarithm of σ plus the
    first step, in which a Poisson likelihood over a small background is smooth too."""
    fine = np.interp(
        np.arange(_BETWEEN * (values.size - 1) + 1) / _BETWEEN, np.arange(values.size), values
    )
    offset = values[min(4, values.size - 1)]
    found = CubicSpline(np.log(values + offset), heights)(np.log(fine + offset))
    doubt = (found - CubicSpline(values, heights)(fine)) / 2
    found[::_BETWEEN], doubt[::_BETWEEN] = heights, 0
    return Curve(fine, found, np.hypot(PchipInterpolator(values, errors)(fine), doubt))
