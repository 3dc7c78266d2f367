"""Posteriors of a model with one or two nuisance parameters, by plain quadrature.

The nuisance parameters run over a lattice of normal scores, without the cells that can hold no
posterior. At each node σ is integrated on its own range, split where a mean meets its floor, so
narrow ridges and heavy tails cost nothing more. Finer grids follow until two in a row agree.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev
from scipy import special

from tests.engines.sampled.plain_information import TooCostly, information, lattice
from tests.engines.sampled.plain_model import PlainModel

LEVELS = (0.05, 0.16, 0.5, 0.84, 0.95)
TOLERANCE = 2e-4
"""The largest relative difference between two grids at which the finer one is trusted."""

_GOAL = TOLERANCE / 2
_SCORES = 9.0
"""The lattice ends here, beyond the 1e-10 that stands for zero in a workspace's bounds."""
_DEPTH = 19.0
"""What lies this far below the peak of the log posterior is left out."""
_MOST_CELLS, _MOST_NODES, _MOST_SPLITS = 12_000, 150_000, 14
_NEAR, _FAR, _END = 1e2, 1e4, 1e13
"""Cuts on σ. The first two are in units of Method 1's limit, the last of the posterior's scale."""
_SPLITS = np.array([0, 3e2, 1e5, 3e7, 1e10, _END])
"""A plateau is integrated in parts, so that the far ones do not drown the near ones."""
_OPEN = 1e-5
"""A tail is open if more of the posterior than this lies beyond the far cut."""
_INFORMATION_GRIDS = ((1.5, 10, 4e-4), (1.1, 15, 2e-4), (0.7, 24, 1e-4), (0.35, 40, 3e-5))
"""The step of the lattice, the number of values of σ, and the tail that is extrapolated."""


@dataclass(frozen=True)
class Quantiles:
    values: np.ndarray
    error: float
    """The largest relative difference between the last two grids."""

    @property
    def trusted(self):
        return self.error <= TOLERANCE


@dataclass(frozen=True)
class Reference:
    """One method's posterior."""

    whole: Quantiles
    """Within the bounds of the model. It means nothing if the posterior is improper."""
    bulk: Quantiles
    """The same if the tail is closed; else with σ cut at 100 times Method 1's limit."""
    open_tail: bool
    """Whether the signal vanishes with enough weight for the posterior to go on and on."""
    drift: float
    """How far, relatively, `bulk` moves if its cut is raised a hundredfold."""


def _deviance(counts, means):
    """Half the Poisson deviance of each bin."""
    return means - counts + special.xlogy(counts, counts) - counts * np.log(means)


def _profile(counts, means):
    """The best σ at each point, its half deviance, and a distance that is less than its root."""
    slope = means.final_slope()
    value = (slope * (counts - means.background) / (counts + 1)).sum(axis=0)
    value = np.maximum(value / ((slope**2 / (counts + 1)).sum(axis=0) + 1e-100), 0)
    for _ in range(4):
        mean, slope = np.maximum(means.at(value), 0.02 * counts + 1e-9), means.slope(value)
        curvature = (slope**2 * (counts + 0.1) / (mean + 0.1) ** 2).sum(axis=0) + 1e-100
        change = (slope * (counts / mean - 1)).sum(axis=0) / curvature
        value = np.maximum(value + change, value / 8)
    mean = np.maximum(means.at(value), 1e-300)
    deviance = _deviance(counts, mean)
    lesser = np.minimum(2 * deviance, 4 * (np.sqrt(mean) - np.sqrt(counts)) ** 2)
    return value, deviance.sum(axis=0), np.sqrt(np.maximum(lesser.sum(axis=0), 0))


class _Region:
    """The cells of the lattice that can hold posterior, small enough to hide no mode."""

    def __init__(self, plain, counts):
        self.plain, self.counts = plain, counts
        self.widths = np.full((plain.dimensions, 1), 0.5)
        self.centres = lattice([np.arange(0.25 - _SCORES, _SCORES, 0.5)] * plain.dimensions)
        self.peak = np.inf
        for splits in itertools.count():
            steps = self._prune()
            if steps.max() < 2.5 or self.centres.shape[1] > _MOST_CELLS or splits == _MOST_SPLITS:
                break
            parts = np.where(steps > steps.max() / 2, 2, 1)
            self.centres, self.widths = self.nodes(parts), self.widths / parts[:, None]

    def nodes(self, parts):
        """The centres that come of splitting each cell into `parts` along each axis."""
        offsets = self.widths * lattice([(np.arange(n) + 0.5) / n - 0.5 for n in parts])
        return (self.centres[:, :, None] + offsets[:, None]).reshape(len(parts), -1)

    def _extent(self, means):
        """The scale of σ at each point, which grows as the signal vanishes."""
        return 1 / ((np.maximum(means.final_slope(), 0) / np.sqrt(self.counts + 1)).sum(0) + 1e-100)

    def allowance(self, scores, means):
        """The half deviance up to which a point matters."""
        volume = np.log(np.clip(self._extent(means) / self.scale, 1, _END))
        return self.peak + _DEPTH + volume - (scores**2).sum(axis=0) / 2

    def _prune(self):
        """Drop cells. Returns how many Poisson widths the means cross a cell in, by axis."""
        signs = lattice([[-0.5, 0.5]] * len(self.widths))
        points = [self.centres, *(self.centres + self.widths * s[:, None] for s in signs.T)]
        means = [self.plain.means(scores) for scores in points]
        values, deviances, distances = zip(*(_profile(self.counts, m) for m in means), strict=True)
        depths = deviances[0] + (self.centres**2).sum(axis=0) / 2
        depths[(np.maximum(means[0].at(values[0]), self.plain.floor) < 0).any(axis=0)] = np.inf
        extents = self._extent(means[0])
        depths[extents > 1e30] = np.inf
        if depths.min() < self.peak:
            self.peak, self.scale = depths.min(), extents[depths.argmin()]
        roots = np.array([2 * np.sqrt(np.maximum(m.at(values[0]), 0) + 0.25) for m in means])
        radius = np.sqrt(((roots - roots[0]) ** 2).sum(axis=1)).max(axis=0)
        least = np.maximum(np.min(distances, axis=0) - 1.2 * radius, 0) ** 2 / 2
        allowed = np.max([self.allowance(*pair) for pair in zip(points, means, strict=True)], 0)
        weighty = least + (self.centres**2).sum(axis=0) / 2 < self.peak + 10
        self.centres = self.centres[:, least < allowed]
        across = np.tensordot(signs, roots[1:, :, weighty], 1) * 4 / signs.shape[1]
        return np.sqrt((across**2).sum(axis=1)).max(axis=1)


def _mean_range(counts, allowance):
    """The means, (bins, points), between which each bin's half deviance is within `allowance`."""
    root = np.sqrt(2 * counts * allowance)
    low = np.maximum(counts - root, counts * np.exp(-1 - allowance / np.maximum(counts, 1e-9)))
    return low, counts + allowance + root


class _Grid:
    """The posteriors on one grid, as a Chebyshev series for each stretch of σ at each node.

    A stretch is uniform in ln(σ + scale), and is run through as the cosine of an angle, which
    takes up the 1/√ν of Method 1's prior at either end.
    """

    def __init__(self, region, parts, order):
        self._region, self._scale = region, region.scale
        scores = region.nodes([parts] * len(region.widths))
        blocks = np.array_split(scores, -(-scores.shape[1] // 1024), axis=1)
        x = chebyshev.chebpts1(order)
        found = zip(*(self._block(block, x[:, None]) for block in blocks), strict=True)
        self._low, self._high, self.values, self.flat, self.method1 = (
            np.concatenate(arrays, axis=-1) for arrays in found
        )
        self._integral = chebyshev.chebint(
            np.linalg.inv(chebyshev.chebvander(x, order - 1)), lbnd=-1
        )

    def _stretches(self, means, allowance):
        """The node of each stretch, and its ends in ln(1 + σ/scale)."""
        counts, floor = self._region.counts, self._region.plain.floor
        low, high = _mean_range(counts, np.maximum(allowance, 0))
        fixed = np.outer(_SPLITS * self._scale, np.ones_like(allowance))
        ends = np.vstack([means.crossings(low), means.crossings(high), means.turns(), fixed])
        ends = np.log1p(np.sort(np.clip(np.nan_to_num(ends / self._scale), 0, _END), axis=0))
        which, node = np.nonzero((ends[1:] > ends[:-1]) & (allowance > 0))
        start, stop = ends[which, node], ends[which + 1, node]
        middle = np.maximum(means.take(node).at(self._scale * np.expm1((start + stop) / 2)), floor)
        inside = ((middle >= low[:, node]) & (middle <= high[:, node])).all(axis=0)
        return node[inside], start[inside], stop[inside]

    def _likelihood(self, means, values):
        """The half deviance, (values, stretches), and the means behind it."""
        counts = self._region.counts
        mean = np.maximum(means.at(values[:, None]), np.maximum(self._region.plain.floor, 1e-200))
        return _deviance(counts, mean).sum(axis=1), mean

    def _block(self, scores, x):
        means = self._region.plain.means(scores)
        allowance = self._region.allowance(scores, means)
        node, low, high = self._stretches(means, allowance)
        # Each bin has set a range by itself. Together they set a narrower one.
        trial = np.linspace(low, high, 17)
        depth = self._likelihood(means.take(node), self._scale * np.expm1(trial))[0]
        kept = depth.min(axis=0) < allowance[node] + 3
        inside = np.any([each < each.min(axis=0) + 16 for each in (depth, depth - trial)], axis=0)
        first, last = inside.argmax(axis=0) - 1, 17 - inside[::-1].argmax(axis=0)
        low, high = (
            trial[np.clip(end, 0, 16), np.arange(node.size)][kept] for end in (first, last)
        )
        means, prior = means.take(node[kept]), (scores[:, node[kept]] ** 2).sum(axis=0) / 2
        logarithms = low + (high - low) * (1 + np.sin(np.pi / 2 * x)) / 2
        values = self._scale * np.expm1(logarithms)
        depth, mean = self._likelihood(means, values)
        flat = np.exp(self._region.peak - depth - prior + logarithms)
        flat *= (high - low) * np.cos(np.pi / 2 * x)
        above = mean > np.maximum(self._region.plain.floor, 1e-200)
        jeffreys = np.sqrt((means.slope(values[:, None]) ** 2 * above / mean).sum(axis=1))
        return low, high, values, flat, flat * jeffreys

    def distribution(self, density):
        """Functions for the mass below σ, and for the σ below which given masses lie."""
        series = self._integral @ density
        masses = series.sum(axis=0)
        order = np.argsort(self._high)
        ends, totals = self._high[order], np.append(0, np.cumsum(masses[order]))
        # The nodes themselves, in a histogram, give the first guess and the first slope.
        edges = np.linspace(self._low.min(), self._high.max(), 20_001)
        places = (np.log1p(self.values / self._scale) - edges[0]) / (edges[1] - edges[0])
        weights = self._integral.sum(axis=0)[:, None] * density
        rough = np.cumsum(np.bincount(places.astype(int).ravel() + 1, weights.ravel(), 20_002))[:-1]

        def below(y):
            open_ = np.flatnonzero((self._low < y) & (y < self._high))
            low, high = self._low[open_], self._high[open_]
            x = np.arcsin(np.clip(2 * (y - low) / (high - low) - 1, -1, 1)) * 2 / np.pi
            partial = chebyshev.chebval(x, series[:, open_], tensor=False).sum()
            return totals[np.searchsorted(ends, y, side="right")] + partial

        def solve(mass):
            """By secants, and by bisection where one leaves the bracket."""
            left, right = edges[0], edges[-1]
            y, before, after = np.interp(mass * np.array([1, 0.98, 1.02]), rough, edges)
            slope, miss = 0.04 * mass / (after - before), below(y) - mass
            for _ in range(60):
                left, right = (y, right) if miss < 0 else (left, y)
                new = y - miss / slope
                if abs(new - y) < 1e-5 * min(y, 1) and abs(miss) < 1e-4 * mass:
                    return new
                new = new if left < new < right else (left + right) / 2
                change = below(new) - mass - miss
                y, slope, miss = new, change / (new - y), miss + change
            return y

        return (
            lambda value: below(np.log1p(value / self._scale)),
            lambda masses: self._scale * np.expm1([solve(mass) for mass in masses]),
        )

    def summary(self, density, limit, levels):
        """The quantiles of the whole and of the bulk, whether the tail is open, and the drift."""
        below, quantiles = self.distribution(density)
        near, far, total = below(_NEAR * limit), below(_FAR * limit), below(np.inf)
        whole = quantiles(total * levels)
        if total - near <= _OPEN * total:
            return whole, whole, False, 0.0
        bulk = quantiles(near * levels)
        drift = float(np.max(quantiles(far * levels) / bulk - 1))
        return whole, bulk, bool(total - far > _OPEN * total), drift


def _compared(coarse, fine):
    whole, bulk = (
        Quantiles(new, float(np.nan_to_num(np.abs(old / new - 1).max(), nan=np.inf)))
        for old, new in zip(coarse[:2], fine[:2], strict=True)
    )
    # Where the signal passes through zero, only some grids have a node close enough to show it.
    if coarse[2] or fine[2] or (bulk.error < _GOAL and whole.error > 10 * _GOAL):
        return Reference(whole, bulk, True, max(coarse[3], fine[3]))
    return Reference(whole, whole, False, 0.0)


def _method2_prior(plain, grid, step, order, tail, budget):
    """√I at the grid's values of σ.

    Beyond the posterior, ln(√I·(σ + offset)) keeps its slope for one e-fold, and is then constant.
    """
    below, quantiles = grid.distribution(grid.method1)
    low, offset, high = quantiles(below(np.inf) * np.array([tail / 100, 0.05, 1 - tail]))
    ends = np.log(np.array([low, high]) + offset)

    def logarithm(points):  # from the costliest down, to give up early
        found = [information(plain, np.exp(y) - offset, step, budget) for y in points[::-1]]
        return np.log(found[::-1]) / 2 + points

    series = Chebyshev.interpolate(logarithm, order, ends)
    points, table = series.linspace(4000)
    slope = (table[-1] - table[-200]) / (points[-1] - points[-200])
    points, table = np.append(points, points[-1] + 1), np.append(table, table[-1] + slope)
    logarithms = np.log(grid.values + offset)
    return np.exp(np.interp(logarithms, points, table) - logarithms)


def _method2(plain, grid, limit, levels, budget):
    last = found = None
    for settings in _INFORMATION_GRIDS:
        try:
            prior = _method2_prior(plain, grid, *settings, budget)
        except TooCostly:
            break
        summary = grid.summary(grid.flat * prior, limit, levels)
        found, last = last and _compared(last, summary), summary
        if found and found.bulk.error < _GOAL:
            break
    return found


@np.errstate(all="ignore")
def references(model, levels=LEVELS, *, budget=3e8, finer=0):
    """The posterior of each method, and of Method 2 only where its sum over counts is affordable.

    `budget` is the number of multiplications for one value of the information. `finer` is the
    number of coarse grids to skip.
    """
    plain, levels = PlainModel(model), np.array(levels)
    region = _Region(plain, model.observed[:, None])
    last, found = None, {}
    sizes = (1, 2, 3, 5, 8, 13, 21) if plain.dimensions > 1 else (3, 8, 21, 55, 144, 377, 987)
    for index, parts in list(enumerate(sizes))[finer:]:
        if found and region.centres.shape[1] * parts**plain.dimensions > _MOST_NODES:
            break
        grid = _Grid(region, parts, 40 + 8 * index)
        below, quantiles = grid.distribution(grid.method1)
        (limit,) = quantiles([0.95 * below(np.inf)])
        summaries = {m: grid.summary(getattr(grid, m), limit, levels) for m in ("method1", "flat")}
        if last:
            found = {method: _compared(last[method], summaries[method]) for method in last}
            # A posterior that drifts this much has no quantiles to refine.
            if all(r.bulk.error < _GOAL or r.drift > 0.1 for r in found.values()):
                break
        last = summaries
    if second := _method2(plain, grid, limit, levels, budget):
        # Its own two grids differ in the prior only; the likelihood's error is Method 1's.
        shared = found["method1"].bulk.error
        whole, bulk = (
            Quantiles(q.values, max(q.error, shared)) for q in (second.whole, second.bulk)
        )
        found["method2"] = Reference(whole, bulk, second.open_tail, second.drift)
    return found
