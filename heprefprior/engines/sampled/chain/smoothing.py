"""From a weighted histogram to a smooth density, by fitting a spline to its logarithm.

The spline is in y = asinh(σ/bend), which is linear near zero and logarithmic in the tail, and it
multiplies the power of σ that the model has at zero. A fit must reproduce the histogram's cdf
within its errors. If none does, the difference is added to them.
"""

import numpy as np
from scipy import special

from heprefprior._types import Array
from heprefprior.engines.sampled.chain.lattice import Lattice
from heprefprior.engines.sampled.splines import natural_basis
from heprefprior.results.density import Density

# Per attempt: the quantile that is the bend; the spacing of the knots in normal scores; their least
# spacing in y, relative to that at the median; and the misfit, in errors, that ends the search.
_ATTEMPTS = (
    (0.1, 0.9, 0.6, 1.3),
    (0.1, 0.5, 0.6, 2.0),
    (0.1, 0.25, 0.6, 2.0),
    (0.005, 0.35, 0.3, 2.0),
    (1e-4, 0.15, 0.0, 2.0),
)
_MISFIT_IN_ERRORS, _MISFIT_IN_TAILS = 2.0, 2.5
_BULK_TAIL, _FITTED_TAIL = 0.04, 0.002
_LARGEST_SCORE = 5.0
# A knot needs the probability beyond it to be known to this fraction.
_KNOWN_TAIL = 0.3
# A higher power leaves no probability near zero, and would only burden the spline.
_STEEPEST = 8.0
_RIPPLE = 11  # cells
_TABLE_NODES = 240
_NEWTON_STEPS = 60
# Above this index both moments exist, so the far tail has no say in any summary.
_HARMLESS_INDEX = 3.0


def smooth_density(
    lattice: Lattice, mass: Array, cdf_error: Array, lower_power: float, tail_index: float
) -> Density:
    """`mass` is the probability per cell, and `cdf_error` is given at the cells' edges."""
    edges, lower_power = lattice.log_edges, min(lower_power, _STEEPEST)
    cdf = np.append(0, np.cumsum(mass))
    tail = np.minimum(cdf, 1 - cdf)
    cdf_error = _evened(cdf_error, tail)
    known = (tail > special.ndtr(-_LARGEST_SCORE)) & (cdf_error < _KNOWN_TAIL * tail)
    reach = [cdf[known].min(initial=0.05), cdf[known].max(initial=0.95)]
    first, last = (float(special.ndtri(level)) for level in reach)
    fits = []
    for bend_level, spacing, closest, good in _ATTEMPTS:
        levels = special.ndtr(np.linspace(first, last, int((last - first) / spacing) + 2))
        log_bend = float(np.interp(max(bend_level, reach[0]), cdf, edges))
        log_knots = _apart(_thinned(np.interp(levels, cdf, edges), log_bend, closest), edges)
        density = _fitted(lattice, mass, log_knots, log_bend, lower_power, tail_index)
        misfit = np.abs(density.cdf(np.exp(edges)) - cdf)
        ratios = misfit / (cdf_error + 1e-6) * (tail > _FITTED_TAIL)
        fits.append((ratios.max(), density, misfit))
        # A chance bump in a tail is no reason for finer knots, which would draw it.
        if (ratios < np.where(tail > _BULK_TAIL, good, _MISFIT_IN_TAILS)).all():
            break
    _, density, misfit = min(fits, key=lambda fit: fit[0])
    error = np.sqrt(cdf_error**2 + np.maximum(misfit**2 - (_MISFIT_IN_ERRORS * cdf_error) ** 2, 0))
    # Relative to the nearer tail, the error can be carried into cells that no draw reached.
    seen = tail > 1e-12
    relative = (
        np.interp(density.log_x, edges[seen], (error[seen] / tail[seen])) if seen.any() else 1
    )
    x = np.exp(density.log_x)
    table_error = relative * np.minimum(density.cdf(x), density.sf(x))
    return Density(
        density.log_x,
        density.log_density,
        table_error,
        density.lower_power,
        density.upper_power,
        tail_index,
    )


def _evened(error: Array, tail: Array) -> Array:
    """The error without the ripple of the lattice, which a smooth fit does not share."""
    seen = tail > 1e-12
    relative = np.divide(error, tail, out=np.zeros_like(error), where=seen)
    sums, counts = (np.convolve(v, np.ones(_RIPPLE), "same") for v in (relative**2, seen * 1.0))
    return np.asarray(tail * np.sqrt(sums / np.maximum(counts, 1)))


def _thinned(log_knots: Array, log_bend: float, closest: float) -> Array:
    """Without the knots that crowd at zero, where they would fit a spike to the noise."""
    y = np.arcsinh(np.exp(log_knots - log_bend))
    least = closest * np.diff(y)[(y.size - 1) // 2]
    kept = [0]
    for index in range(1, y.size):
        if y[index] - y[kept[-1]] >= least or index > y.size // 2:
            kept.append(index)
    return log_knots[kept]


def _apart(log_knots: Array, edges: Array) -> Array:
    """The knots, moved to distinct edges of every other cell, where the fit can resolve them."""
    index = np.unique(np.clip(np.searchsorted(edges, log_knots) // 2 * 2, 2, edges.size - 3))
    return edges[index if index.size > 2 else np.arange(index[0] - 2, index[-1] + 3, 2)]


def _fitted(
    lattice: Lattice,
    mass: Array,
    log_knots: Array,
    log_bend: float,
    lower_power: float,
    tail_index: float,
) -> Density:
    def stretched(log_x: Array) -> Array:
        return np.arcsinh(np.exp(log_x - log_bend))

    def terms(log_x: Array) -> tuple[Array, Array]:
        return natural_basis(stretched(log_knots), stretched(log_x)), lower_power * log_x

    centres, widths = lattice.log_centres, np.diff(lattice.log_edges)
    basis, offset = terms(centres)
    falling = -(lower_power + 1) * stretched(log_knots)
    values = _maximum_likelihood(basis, offset + np.log(widths), mass, falling)

    def log_density(log_x: Array) -> Array:
        basis, offset = terms(log_x)
        return basis @ values + offset

    # Below the knots the table follows the spline until its probability or its slope is spent.
    span = log_knots[-1] - log_knots[0]
    depths = np.geomspace(span / _TABLE_NODES, log_knots[0] - log_bend + 18 + span, 80)
    below = log_knots[0] - depths
    inner = np.interp(
        np.linspace(0, log_knots.size - 1, _TABLE_NODES), np.arange(log_knots.size), log_knots
    )
    heights = log_density(below)
    log_x = np.append(below[heights > log_density(inner).max() - 60][::-1], inner)
    table = log_density(log_x)
    first, last = np.diff(log_density(np.add.outer(log_x[[0, -1]], [0, 1e-4 * span]).ravel()))[::2]
    lower, upper = first / (1e-4 * span), -last / (1e-4 * span)
    # Where the tail has about reached the model's power, that is known better than the last slope.
    settled = tail_index <= _STEEPEST and tail_index / 1.5 < upper < 1.5 * tail_index
    return Density(
        log_x,
        table - table.max(),
        np.zeros_like(log_x),
        lower if lower > lower_power + 0.01 else lower_power,
        tail_index if settled else max(upper, min(tail_index, _HARMLESS_INDEX)),
        tail_index,
    )


def _maximum_likelihood(basis: Array, offset: Array, mass: Array, safe: Array) -> Array:
    """Poisson regression of the cells' masses, by Newton's method with step halving.

    `safe` is a start that falls off on both sides, for when least squares extrapolates wildly.
    """
    root = np.sqrt(mass)
    start = np.log(np.maximum(mass, 1e-300)) - offset
    values: Array = np.linalg.lstsq(basis * root[:, None], start * root, rcond=1e-9)[0].astype(
        float
    )

    def objective(values: Array) -> tuple[float, Array]:
        logs = basis @ values + offset
        fitted = np.exp(np.minimum(logs, 50))
        return float(mass @ logs - fitted.sum()), fitted

    best, fitted = objective(values)
    if not fitted.sum() < 10:
        values = safe - special.logsumexp(basis @ safe + offset)
        best, fitted = objective(values)
    for _ in range(_NEWTON_STEPS):
        gradient = basis.T @ (mass - fitted)
        hessian = (basis.T * fitted) @ basis
        step = np.linalg.lstsq(hessian, gradient, rcond=1e-15)[0]
        if gradient @ step < 1e-12:
            break
        for _ in range(_NEWTON_STEPS):
            reached, trial = objective(values + step)
            if reached > best:
                values, best, fitted = values + step, reached, trial
                break
            step /= 2
        else:
            break
    return np.asarray(values)
