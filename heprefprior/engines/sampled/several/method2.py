"""Method 2's prior for several parameters of interest, or a coupling: √det I, with I the
information matrix of the marginalised model.

I is simulated at nodes that are spread over the posterior, as for one cross section. What is
interpolated is the ratio of det I to that of a rough model, in which the bins are independent. The
rough one has the dips and the spikes of the true prior, so the ratio is smooth.
"""

import numpy as np
from scipy import special

from heprefprior._moments import independent_changes
from heprefprior._types import Array, Indices
from heprefprior.engines.options import Options
from heprefprior.engines.sampled.binned.method2 import COSTLY
from heprefprior.engines.sampled.binned.method2_chains import ToyChains, simulation
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.chain.estimate import ENDS, LIMIT
from heprefprior.engines.sampled.chain.tempering import normalised
from heprefprior.engines.sampled.several.compiled import SeveralCompiled
from heprefprior.model.compiled.launch import in_parallel
from heprefprior.model.compiled.yields import coefficients

MOST_PARAMETERS = 3
"""The nodes that cover a posterior grow too many beyond it."""

_NODES = {1: (8, 64), 2: (12, 96), 3: (18, 144)}  # by parameters: at first, and at most
_COVERED = np.array([0.001, 0.998])
_DEEPEST = 3.0  # in ln of the prior, below its median, that a node may lie
_STRATA = special.ndtr(np.linspace(-2.2, 2.2, 10))
# As shares of the precision: the error that the prior may add, and the part of its interpolation.
_ALLOWED, _ALLOWED_MISFIT = 0.55, 0.12
STRIP = 0.003  # of a background, in which the spike at the zero of a mean is averaged
_ENTRIES = 2**16  # points times bins or nodes that are evaluated together


class RoughInformation:
    """ln det I if each count were normal, with its variance V from the linearised model:

    I = Σ ∂ν·∂νᵀ/V + ½·∂V·∂Vᵀ/V², where only the systematic part of V is differentiated.
    """

    def __init__(self, compiled: SeveralCompiled) -> None:
        rates, stepped = compiled.linearisation.rates, compiled.linearisation.stepped
        self._powers, self._totals = rates.powers, rates.totals[..., 0].T
        changes = (stepped.totals[..., 1:] - rates.totals) / compiled.linearisation.STEP
        covariance = np.einsum("mip,nip->mni", changes, changes)
        if rates.variances is not None:
            covariance += np.eye(len(covariance))[..., None] * rates.variances[..., 0]
        self._covariance = covariance.reshape(-1, compiled.yields.size).T
        falls = compiled.signed.any() or (self._totals < 0).any()
        self._strip = np.maximum(STRIP * falls * self._totals[:, :1].clip(0, 3), 1e-100)
        self.turns = bool((self._powers.sum(axis=1) > 1).any())

    def __call__(self, values: Array, *, spikes: bool = False) -> Array:
        """For values of shape (parameters, points). `spikes` keeps those at the zeros of means."""
        strip = 1e-100 if spikes else self._strip

        def factors(by: int | None) -> Array:
            own = coefficients(self._powers, values if len(values) > 1 else values[0], by)
            return np.array(np.broadcast_arrays(values[0], float(by is None), *own)[1:])

        def variance(other: Array) -> Array:
            return np.asarray(self._covariance @ (c[:, None] * other).reshape(-1, c.shape[1]))

        c, rises = factors(None), [factors(axis) for axis in range(len(values))]
        total = np.maximum(self._totals @ c, 0) + np.maximum(variance(c), 0)
        root = np.where(total < strip, strip / 4, total) ** -0.5
        columns = [self._totals @ rise * root for rise in rises]
        if self.turns:
            of_variance = (np.sqrt(2) * variance(rise) * root * root for rise in rises)
            columns = list(map(np.vstack, zip(columns, of_variance, strict=True)))
        # By Gram and Schmidt, which for so many small matrices is far quicker than numpy's `det`.
        found = np.zeros(c.shape[1])
        while columns:
            last = columns.pop()
            square = np.einsum("bp,bp->p", last, last) + 1e-300
            columns = [own - np.einsum("bp,bp->p", own, last) / square * last for own in columns]
            found += np.log(square)
        return found


class Information:
    """Gives ln √det I for values of shape (parameters, points)."""

    def __init__(
        self,
        compiled: SeveralCompiled,
        values: Array,
        log_weights: Array | None,
        rng: np.random.Generator,
    ) -> None:
        """`values`, (parameters, draws), are draws of the flat posterior with these weights.
        Without weights, they are points at each of which the prior is to be precise."""
        self._compiled, self._rough, self._rng = compiled, RoughInformation(compiled), rng
        self._values, self._everywhere = values, log_weights is None
        logs = 0 * values[0] if log_weights is None else log_weights + self._rough(values) / 2
        self._weights = normalised(logs)
        self._weights /= self._weights.sum()
        low, bulk, median, high = self._quantiles(np.array([0.05, 0.16, 0.5, 0.95])).T[..., None]
        signed = compiled.signed[:, None]
        self._origin = np.where(signed, median, -bulk)
        self._unit = np.where(signed, (high - low) / 2, bulk)
        self._ends = self._quantiles(_COVERED)
        self._span = np.ptp(self._stretched(self._ends), axis=1, keepdims=True) + 1e-300
        self.doubts: list[str] = []
        self._cost = 0.0
        first = _NODES[len(values)][0] * (3 if self._rough.turns else 2) // 2
        self._place_nodes(first // 2 + 2 if compiled.kernel.terms > COSTLY else first)

    def _quantiles(self, levels: Array) -> Array:
        """(parameters, levels)."""
        return np.array(
            [
                np.quantile(x, levels, weights=self._weights, method="inverted_cdf")
                for x in self._values
            ]
        )

    def _stretched(self, values: Array) -> Array:
        return np.asarray(np.arcsinh((values - self._origin) / self._unit))

    def _places(self, values: Array) -> Array:
        """In coordinates in which the ratio is smooth. It is held level beyond the nodes' box."""
        return np.asarray(self._stretched(np.clip(values, *self._ends.T[..., None])) / self._span)

    def _place_nodes(self, count: int) -> None:
        """Each is the draw that lies farthest from all the earlier ones."""
        values = self._values
        inside = ((values >= self._ends[:, :1]) & (values <= self._ends[:, 1:])).all(axis=0)
        places = self._places(values)
        if self._rough.turns:  # the ratio changes most in the dips, which count as far away
            heights = self._rough(values) / 2
            depths = np.median(heights) - heights
            places, inside = np.vstack([places, depths.clip(0) / 2]), inside & (depths < _DEEPEST)
        distances = np.full((1, inside.size), np.inf)
        chosen = [int(np.argmin(((places.T - places @ self._weights) ** 2).sum(axis=1)))]
        for _ in range(count):
            distances = np.vstack([distances, ((places - places[:, chosen[-1:]]) ** 2).sum(axis=0)])
            chosen.append(int(np.argmax(distances.min(axis=0) * inside)))
        self._nodes = values[:, list(dict.fromkeys(chosen[:-1]))]
        nearest = np.argmin(distances[1 : 1 + self._nodes.shape[1]], axis=0)
        care = np.clip(
            np.sqrt(count * np.bincount(nearest, self._weights, self._nodes.shape[1])), 0.2, 1
        )
        self._simulation = simulation(self._compiled, self._nodes.T, care, self._rng)

    @property
    def by_chains(self) -> bool:
        return isinstance(self._simulation, ToyChains)

    def settle(self, options: Options, clock: Clock) -> None:
        """Simulate until the prior adds little to the error, or half of the budget is spent."""
        while True:
            information, covariance, self.doubts, cost = self._simulation.refine(clock)
            self.log_ratios = np.log(information) - self._rough(self._nodes, spikes=True)
            self._fit(self.log_ratios, covariance)
            self._cost += cost
            noise, misfit = self._errors() / options.precision
            count = 2 * self._nodes.shape[1]
            if clock.nearly_over() or self._cost > options.max_draws:
                return
            if misfit > max(_ALLOWED_MISFIT, noise / 3) and count <= _NODES[len(self._nodes)][1]:
                self._place_nodes(count)
            elif not self.doubts and noise <= _ALLOWED:
                return

    def _basis(self, values: Array, knots: Array) -> Array:
        """Of a polyharmonic spline, (points, functions): r³ for each knot, and a plane. For one
        parameter it is the natural cubic spline."""
        places = self._places(values)
        squares = np.abs(
            (places**2).sum(axis=0) + ((knots**2).sum(axis=0)[:, None] - 2 * knots.T @ places)
        )
        return np.vstack([squares * np.sqrt(squares), np.ones(places.shape[1]), places]).T

    def _spline(self, count: int, heights: Array) -> Array:
        """The coefficients that pass through `heights`, (nodes, ...), at the first nodes."""
        top = self._basis(self._nodes[:, :count], self._knots[:, :count])
        plane = top[:, count:].T
        system = np.vstack([top, np.hstack([plane, np.zeros((len(plane),) * 2)])])
        return np.asarray(np.linalg.pinv(system, rcond=1e-12)[:, :count] @ heights[:count])

    def _fit(self, log_ratios: Array, covariance: Array) -> None:
        self._knots, count = self._places(self._nodes), log_ratios.size
        self._coefficients = self._spline(count, log_ratios / 2)
        basis, fewer = self._basis(self._values, self._knots), (count + len(self._nodes) + 2) // 2
        noise = basis @ self._spline(count, independent_changes(covariance) / 2)
        # A spline through about half of the nodes misses by several times as much as this one.
        coarse = self._basis(self._values, self._knots[:, :fewer]) @ self._spline(
            fewer, log_ratios / 2
        )
        self._modes = np.column_stack([noise, (basis @ self._coefficients - coarse) / 4])

    def __call__(self, values: Array) -> Array:
        def at(part: Array) -> Array:
            return self._rough(part) / 2 + self._basis(part, self._knots) @ self._coefficients

        entries = values.shape[1] * max(self._compiled.yields.size, self._nodes.shape[1])
        return np.concatenate(in_parallel(at, np.array_split(values, 1 + entries // _ENTRIES, 1)))

    def error_modes(self, axis: int, values: Array) -> Array:
        """One-standard-error changes of ln of one marginal posterior, (values, modes)."""
        own = self._values[axis]
        strata: Indices = np.searchsorted(self._quantiles(_STRATA)[axis], own)
        shares = (strata == np.unique(strata)[:, None]) * (self._weights + 1e-300)
        shares /= shares.sum(axis=1, keepdims=True)
        return np.column_stack(
            [np.interp(values, shares @ own, m) for m in (shares @ self._modes).T]
        )

    def point_errors(self) -> tuple[Array, Array]:
        """The noise and the misfit of ln of the prior's shape, at each of the values."""
        modes = self._modes - self._weights @ self._modes
        return np.linalg.norm(modes[:, :-1], axis=1), np.abs(modes[:, -1])

    def _errors(self) -> Array:
        """What the noise and the misfit do to the results, in the measure of `precision`."""
        if self._everywhere:
            return np.quantile(self.point_errors(), 0.95, axis=1) * [0.6, 0.3]
        worst = np.zeros(2)
        for axis, signed in enumerate(self._compiled.signed):
            levels = ENDS if signed else np.array([LIMIT])
            low, at, high = (self._quantiles(levels + step)[axis] for step in (-0.015, 0, 0.015))
            below = (self._values[axis] <= at[:, None]) * self._weights
            shifts = (below - below.sum(axis=1, keepdims=True) * self._weights) @ self._modes
            shifts *= ((high - low) / 0.03 / (np.ptp(at) if signed else at))[:, None]
            found = np.linalg.norm(shifts[:, :-1], axis=1).max(), np.abs(shifts[:, -1]).max()
            worst = np.maximum(worst, found)
        return worst
