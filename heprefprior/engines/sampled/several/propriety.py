"""Whether the posterior of several parameters exists, and how it ends in each of them."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import special

from heprefprior._checks import listed
from heprefprior._types import Array, Mask, Method
from heprefprior.engines.sampled.binned.propriety import SignalLoss, check_free_factors, null_space
from heprefprior.engines.sampled.chain.problem import Weighting
from heprefprior.engines.sampled.chain.run import Run
from heprefprior.engines.sampled.several.compiled import SeveralCompiled
from heprefprior.engines.sampled.several.density import SeveralJoint
from heprefprior.engines.sampled.tails import HEAVY_TAIL, refuse_plateau
from heprefprior.errors import ImproperPosteriorError

# A region whose ln L is this far below the best holds no probability to speak of, even if it
# reaches to 10¹⁰ times the usual values.
_NEGLIGIBLE = 32.0
_CLEAR_OF_ZERO = 5.0  # standard deviations, from which a logarithmic divergence is that harmless
_FAR = np.array([1e6, 1e8])
_ALL_SUBSETS = 4  # parameters, up to which
_NEAR_ZERO = np.array([[-22.0], [-24.0]])  # in t


def check_identified(compiled: SeveralCompiled, counts: Array | None) -> None:
    """Raise an error if det H vanishes everywhere: some change of the parameters moves no bin."""
    rates, names = compiled.linearisation.rates, np.array(compiled.names)
    weights = np.maximum(rates.background, 1) ** -0.5

    def slopes(values: Array) -> Array:
        unfloored = np.full_like(weights, np.inf)
        return np.hstack([rates.slope(values, unfloored, a) * weights for a in range(names.size)])

    def flat_directions(columns: Array) -> Array:
        return null_space(columns / (np.linalg.norm(columns, axis=0) + 1e-300))

    # Uneven values are generic: a determinant that vanishes at all of them vanishes everywhere.
    probes = compiled.units * np.geomspace(0.37, 1.9, 3 * names.size).reshape(-1, 3).T
    found = [flat_directions(slopes(values)) for values in (*probes, *(30 * probes))]
    if all(directions.size for directions in found):
        involved = names[np.abs(found[0]).sum(axis=1) > 1e-4].tolist()
        raise ImproperPosteriorError(
            f"the data cannot tell the parameters {listed(involved)} apart: a change in one can be "
            "made up for by the others in every bin. Give them one common parameter, or add bins "
            "in which their signals differ"
        )
    if counts is None:
        return
    check_free_factors(compiled, counts)
    # Positive yields bound each other, but a signed one can cancel an unbounded factor for ever.
    linear = compiled.signed & (compiled.scalings.square < 0)
    if linear.any() and (free := np.flatnonzero(compiled.prior.improper)).size:
        points = np.repeat(compiled.prior.transform(compiled.start).values, 1 + free.size, axis=1)
        points[free, 1 + np.arange(free.size)] += 1e-3
        means = compiled.rates(points).expected(0 * probes[0]) * weights
        columns = np.hstack([slopes(probes[0])[:, linear], means[:, 1:] - means[:, :1]])
        moved = np.abs(flat_directions(columns)).sum(axis=1) > 1e-4
        labels = np.append(names[linear], np.array(compiled.yields.names)[free])[moved].tolist()
        if moved[: linear.sum()].any():
            raise ImproperPosteriorError(
                f"the posterior is improper: the data cannot tell {listed(labels)} apart, and "
                "they can cancel without limit. Give the free factors bounds or priors"
            )


class Tails:
    """The powers with which each parameter's marginal posterior begins and ends."""

    def __init__(
        self, compiled: SeveralCompiled, counts: Array, joint: SeveralJoint, run: Run
    ) -> None:
        self._compiled, self._counts, self._joint, self._run = compiled, counts, joint, run
        self._names = np.array(compiled.names)

    def powers(self, method: Method) -> list[tuple[float, float]]:
        """`lower_power` and `tail_index` for each. Raises an error if the posterior is improper."""
        lower, upper = self._at_zero(method), np.full(self._names.size, np.inf)
        for chosen in self._subsets(upper):
            loss = SignalLoss(self._compiled, self._counts, self._joint, self._run, chosen)
            decay, who = loss.decay(method), listed(self._names[chosen].tolist())
            if method != "method1":
                refuse_plateau(decay, "Method 2" if method == "method2" else "the flat prior", who)
            index = decay.index - (chosen.sum() if method == "flat" else 0)
            if index <= 0:
                raise ImproperPosteriorError(
                    f"the flat-prior posterior is improper: the priors of {listed(decay.causes)} "
                    f"let the signal of {who} vanish, so the likelihood falls too slowly. Use a "
                    "reference prior, or a prior for the efficiency that vanishes at zero"
                )
            upper[chosen] = np.minimum(upper[chosen], index)
        for own, partner in enumerate(self._compiled.scalings.partner):
            if partner < upper.size and self._reaches_zero(partner):
                if method == "flat":
                    raise ImproperPosteriorError(
                        f"the flat-prior posterior is improper: {self._compiled.names[own]!r} "
                        f"enters only multiplied by {self._compiled.names[partner]!r}, which may "
                        "be zero. Use a reference prior"
                    )
                upper[own] = min(upper[own], lower[partner])
        if method == "flat":
            self._refuse_floors()
        return list(zip(lower.tolist(), upper.tolist(), strict=True))

    def _subsets(self, indices: Array) -> Iterator[Mask]:
        """Each parameter alone, and then sets of those whose signals may vanish together."""
        numbers = np.arange(indices.size)
        yield from np.eye(indices.size, dtype=bool)
        fragile = np.flatnonzero(indices < HEAVY_TAIL + indices.size).tolist()
        least = 2 if len(fragile) <= _ALL_SUBSETS else len(fragile)
        for size in range(least, len(fragile) + 1):
            yield from (
                np.isin(numbers, chosen) for chosen in itertools.combinations(fragile, size)
            )

    def _at_zero(self, method: Method) -> Array:
        """From the sampled density at one of its particles. Near zero, σ is in proportion to eᵗ."""
        start = self._run.start(self._joint)
        point = start.particles[:, [np.argmax(start.heights[0].log_density)]]
        row = Weighting.FLAT if method == "flat" else Weighting.REFERENCE
        powers = np.ones(self._names.size)
        for axis in np.flatnonzero(~self._compiled.signed).tolist():
            heights = self._joint.along(start.stage, point, _NEAR_ZERO, axis)[0]
            with np.errstate(invalid="ignore"):
                slope = np.diff((heights.log_density + heights.log_weights[row])[:, 0])[0] / -2
            powers[axis] = max(np.round(2 * slope) / 2, 0.5) if np.isfinite(slope) else 1.0
        return powers

    def _reaches_zero(self, axis: int) -> bool:
        sizes = np.abs(self._run.start(self._joint).heights[0].values[axis])
        low, median = np.quantile(sizes, special.ndtr([-2.3, 0]))
        return bool(median < _CLEAR_OF_ZERO * (median - low) / 2.3)

    def _refuse_floors(self) -> None:
        """A signed parameter can take every mean that it touches down to a floor, and go on."""
        joint, size = self._joint, self._names.size
        directions = np.hstack([np.eye(size), -np.eye(size), -np.ones((size, 1))])
        directions = np.where(self._compiled.signed[:, None], directions, np.abs(directions))
        steps = self._compiled.units[:, None] * directions
        near, far = (joint.nominal_heights(joint.best[:, None] + x * steps) for x in _FAR)
        best = joint.nominal_heights(joint.best[:, None])
        if (level := (far > near - 1) & (far > best - _NEGLIGIBLE)).any():
            names = self._names[directions[:, np.argmax(level)] != 0].tolist()
            raise ImproperPosteriorError(
                f"the flat-prior posterior is improper: far out in {listed(names)} the means stay "
                "at their floors, and the likelihood levels off. Use a reference prior"
            )
