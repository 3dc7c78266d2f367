"""From a weighted histogram to a smooth density that has its cdf, to within the errors.

Most posteriors are one bump, and a spline with few knots fits their logarithm. It is in
y = asinh(σ/bend), which is linear near zero and logarithmic in the tail, and it multiplies the
power of σ that the model has at zero. No such spline follows a zero of the density, or separated
modes. Then the cdf itself is interpolated, through as few of its points as will do. Whatever misfit
is left is added to the errors.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from heprefprior._spline import NaturalBasis
from heprefprior._types import Array, Indices
from heprefprior.engines.sampled.chain.lattice import Lattice
from heprefprior.results.density import Density

if TYPE_CHECKING:
    from scipy.interpolate import CubicHermiteSpline

_KNOT_SPACINGS = (0.9, 0.5, 0.25)  # of each attempt, in normal scores
_KNOTS_ON_LINE = (9, 13, 18, 25, 35, 50)  # the same for a signed parameter, as numbers of knots
_BEND_LEVEL = 0.1
_CLOSEST = 0.6  # the least spacing of knots in y, relative to that at the median
# The misfit, in errors, that ends the search: at its worst, and its root mean square. The lattice
# makes the cdf's noise nearly independent from place to place, and finer knots would only draw it.
_WORST_MISFIT, _TYPICAL_MISFIT = 4.0, 1.15
_OWN_NOISE = 1.5  # a misfit of more errors than this is added to them
_HOPELESS = 20.0  # a misfit, in errors, that finer knots would not cure
_FITTED_TAIL = 0.002
_LEAST_ERROR = 1e-6  # of a cdf; a fit is not held to less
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
_FIRST_POINTS = 9  # through which a cdf is interpolated
_NODES_PER_CELL = 4
_STEP_RATIO = 2.5  # above 2, so that halving the wider of two steps comes to an end
# In e-folds between nodes, and in all. The spline of a `Density` would ring after a steeper fall.
_STEEPEST_FALL, _DEEPEST = 1.5, 60.0


def smooth_density(
    lattice: Lattice,
    mass: Array,
    cdf_error: Array,
    lower_power: float | None,
    tail_index: float,
    error_of_fit: Array | None = None,
) -> Density:
    """`mass` is the probability per cell, and `cdf_error` is given at the cells' edges.

    Without a `lower_power`, the histogram is over the whole line and has two tails alike.
    `error_of_fit` stands for `cdf_error` if a spline with the fewest knots fits.
    """
    edges, lower_power = lattice.log_edges, lower_power and min(lower_power, _STEEPEST)
    cdf = np.append(0, np.cumsum(mass))
    tail = np.minimum(cdf, 1 - cdf)
    error = _evened(cdf_error, tail)
    known = (tail > special.ndtr(-_LARGEST_SCORE)) & (error < _KNOWN_TAIL * tail)
    reach = cdf[known].min(initial=0.05), cdf[known].max(initial=0.95)
    fitted = tail > _FITTED_TAIL
    scale = np.where(fitted, error + _LEAST_ERROR, np.inf)
    weights = np.append(mass, 0) * fitted

    attempts = 0
    for density in _spline_fits(lattice, mass, reach, lower_power, tail_index):
        attempts += 1
        misfit = np.abs(density.cdf(np.exp(edges)) - cdf)
        worst, typical = (misfit / scale).max(), np.sqrt(weights @ (misfit / scale) ** 2)
        hopeless = worst > _HOPELESS and lower_power is not None
        if (worst < _WORST_MISFIT and typical < _TYPICAL_MISFIT) or hopeless:
            break
    if not worst < _WORST_MISFIT:
        density = _interpolated(edges, cdf, reach, _WORST_MISFIT * scale, lower_power, tail_index)
        misfit = np.abs(density.cdf(np.exp(edges)) - cdf)
        unresolved = np.interp(density.log_x, edges, _unresolved(edges, mass))
        density = replace(density, cdf_error=unresolved)
    excess = np.maximum(misfit**2 - (_OWN_NOISE * error) ** 2, 0)
    if attempts == 1 and worst < _WORST_MISFIT and error_of_fit is not None:
        error = _evened(error_of_fit, tail)
    return _with_errors(density, edges, tail, np.sqrt(error**2 + excess))


def _with_errors(density: Density, edges: Array, tail: Array, error: Array) -> Density:
    """Add errors to a table. Relative to the nearer tail, they carry into the empty cells."""
    seen = tail > 1e-12
    relative = np.interp(density.log_x, edges[seen], error[seen] / tail[seen]) if seen.any() else 1
    pieces = density.probabilities()
    below, above = np.cumsum(pieces[:-1]), np.cumsum(pieces[:0:-1])[::-1]
    return replace(
        density, cdf_error=np.hypot(density.cdf_error, relative * np.minimum(below, above))
    )


def _unresolved(edges: Array, mass: Array) -> Array:
    """At the edges, by how much the cdf within the cells beside them is unknown.

    For a mode within one cell, it is about the standard deviation of a uniform position there. It
    shrinks quickly with the third difference of the density, which is what a cubic misses.
    """
    density, signed = mass / np.diff(edges), np.array([1, -3, 3, -1])
    third, most = np.abs(np.convolve(density, signed)), np.convolve(density, np.abs(signed))
    roughness = (third / np.maximum(most, 1e-300))[1:-1]
    return np.asarray(roughness**3 * np.convolve(mass, [1, 1]) / np.sqrt(12))


def _spline_fits(
    lattice: Lattice,
    mass: Array,
    reach: tuple[float, float],
    lower_power: float | None,
    tail_index: float,
) -> Iterator[Density]:
    """With ever more knots, between the quantiles `reach`."""
    edges, cdf = lattice.log_edges, np.append(0, np.cumsum(mass))
    first, last = special.ndtri(reach)
    if lower_power is None:
        # The knots follow the probability and, for the sake of a valley between modes, the range.
        ends = np.interp(reach, cdf, edges)
        scores = np.clip((special.ndtri(cdf.clip(0, 1)) - first) / (last - first), 0, 1)
        measure = scores + np.clip((edges - ends[0]) / np.ptp(ends), 0, 1)
        for count in _KNOTS_ON_LINE:
            knots = np.interp(np.linspace(1e-9, 2 - 1e-9, count), measure, edges)
            yield _fitted_on_line(lattice, mass, _apart(knots, edges), tail_index)
        return
    log_bend = float(np.interp(max(_BEND_LEVEL, reach[0]), cdf, edges))
    for spacing in _KNOT_SPACINGS:
        levels = special.ndtr(np.linspace(first, last, int((last - first) / spacing) + 2))
        log_knots = _apart(_thinned(np.interp(levels, cdf, edges), log_bend), edges)
        yield _fitted(lattice, mass, log_knots, log_bend, lower_power, tail_index)


def _upper_power(slope: float, tail_index: float) -> float:
    """Where the tail has about reached the model's power, that is known better than its slope."""
    settled = tail_index <= _STEEPEST and tail_index / 1.5 < slope < 1.5 * tail_index
    return tail_index if settled else max(slope, min(tail_index, _HARMLESS_INDEX))


def _interpolated(
    edges: Array,
    cdf: Array,
    reach: tuple[float, float],
    allowed: Array,
    lower_power: float | None,
    tail_index: float,
) -> Density:
    """The density of a rising cubic spline of logit(cdf) in ln σ. Power laws are its straight ends.

    Between each two of its points, the edge that it misses most is added, until it misses none.
    """
    first = min(int(np.searchsorted(cdf, reach[0], "right")) - 1, edges.size - 3)
    last = max(int(np.searchsorted(cdf, reach[1])), first + 2)
    edges, cdf, allowed = (array[first : last + 1] for array in (edges, cdf, allowed))
    odds = special.logit(np.clip(cdf, _LEAST_ERROR**2, 1 - _LEAST_ERROR**2))
    start = np.searchsorted(odds, np.linspace(odds[0], odds[-1], _FIRST_POINTS)[1:-1])
    chosen: Indices = np.union1d(start, [0, edges.size - 1])
    while True:
        chords = np.diff(odds[chosen]) / np.diff(edges[chosen])
        if lower_power is None:
            lower = _upper_power(chords[0], tail_index)
        else:
            lower = chords[0] if chords[0] > 1.5 * lower_power else lower_power
        upper = _upper_power(chords[-1], tail_index)
        curve = _rising_spline(edges[chosen], odds[chosen], lower / (1 - cdf[0]), upper / cdf[-1])
        # Half of what is allowed leaves room for the rounding of the table.
        excess = np.abs(special.expit(curve(edges)) - cdf) / (allowed / 2)
        excess[chosen] = 0
        worst = np.repeat(np.maximum.reduceat(excess, chosen[:-1]), np.diff(chosen))
        missed = np.flatnonzero((excess[:-1] == worst) & (worst > 1))
        if not missed.size:
            break
        chosen = np.union1d(chosen, missed)

    log_x = _graded_nodes(edges)
    odds = curve(log_x)
    table = special.log_expit(odds) + special.log_expit(-odds)
    table += np.log(np.maximum(curve(log_x, 1), 1e-300))
    table = np.maximum(table - table.max(), -_DEEPEST)
    fall = _STEEPEST_FALL * np.arange(log_x.size)
    table = np.maximum.accumulate(table + fall) - fall
    table = np.maximum.accumulate((table - fall)[::-1])[::-1] + fall
    return Density(log_x, table, np.zeros_like(log_x), float(lower), float(upper), tail_index)


def _graded_nodes(edges: Array) -> Array:
    """Some nodes in each cell. A spline would swing in a step much wider than its neighbour."""
    places = np.arange((edges.size - 1) * _NODES_PER_CELL + 1) / _NODES_PER_CELL
    nodes = np.interp(places, np.arange(edges.size), edges)
    while True:
        steps = np.pad(np.diff(nodes), 1, "edge")
        wide = np.flatnonzero(steps[1:-1] > _STEP_RATIO * np.minimum(steps[:-2], steps[2:]))
        if not wide.size:
            return np.asarray(nodes)
        nodes = np.insert(nodes, wide + 1, (nodes[wide] + nodes[wide + 1]) / 2)


def _rising_spline(x: Array, y: Array, first: float, last: float) -> "CubicHermiteSpline":
    """The cubic spline with these slopes at its ends, limited so that it rises (Hyman's filter)."""
    from scipy.interpolate import CubicHermiteSpline, CubicSpline  # slow, and seldom needed

    slopes = CubicSpline(x, y, bc_type=((1, np.array(first)), (1, np.array(last))))(x, 1)
    chords = np.pad(np.diff(y) / np.diff(x), 1, "edge")
    least = np.minimum(chords[:-1], chords[1:])
    return CubicHermiteSpline(x, y, np.clip(slopes, least / 10, 2.9 * least))


def _evened(error: Array, tail: Array) -> Array:
    """The error without the ripple of the lattice, which a smooth fit does not share.

    Among neighbours, the variance is shared out in proportion to the tail, like that of a count.
    """
    tail = np.maximum(tail, 0)
    variances, tails = (np.convolve(v, np.ones(_RIPPLE), "same") for v in (error**2, tail))
    return np.asarray(np.sqrt(tail * variances / np.maximum(tails, 1e-300)))


def _thinned(log_knots: Array, log_bend: float) -> Array:
    """Without the knots that crowd at zero, where they would fit a spike to the noise."""
    y = np.arcsinh(np.exp(log_knots - log_bend))
    least = _CLOSEST * np.diff(y)[(y.size - 1) // 2]
    kept = [0]
    for index in range(1, y.size):
        if y[index] - y[kept[-1]] >= least or index > y.size // 2:
            kept.append(index)
    return log_knots[kept]


def _apart(log_knots: Array, edges: Array) -> Array:
    """The knots, moved to distinct edges of every other cell, where the fit can resolve them."""
    index = np.unique(np.clip(np.searchsorted(edges, log_knots) // 2 * 2, 2, edges.size - 3))
    return edges[index if index.size > 2 else np.arange(index[0] - 2, index[-1] + 3, 2)]


def _fitted_on_line(lattice: Lattice, mass: Array, knots: Array, tail_index: float) -> Density:
    spline, widths = NaturalBasis(knots), np.diff(lattice.log_edges)
    values = _maximum_likelihood(spline(lattice.log_centres), np.log(widths), mass, -np.abs(knots))
    nodes = np.interp(np.linspace(0, knots.size - 1, _TABLE_NODES), np.arange(knots.size), knots)
    table, beyond = spline(nodes) @ values, spline(knots[[0, -1]] + [-1, 1]) @ values
    lower, upper = (_upper_power(fall, tail_index) for fall in table[[0, -1]] - beyond)
    return Density(nodes, table - table.max(), np.zeros_like(nodes), lower, upper, tail_index)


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

    spline = NaturalBasis(stretched(log_knots))

    def terms(log_x: Array) -> tuple[Array, Array]:
        return spline(stretched(log_x)), lower_power * log_x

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
    return Density(
        log_x,
        table - table.max(),
        np.zeros_like(log_x),
        lower if lower > lower_power + 0.01 else lower_power,
        _upper_power(upper, tail_index),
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
