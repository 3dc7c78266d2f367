"""The density that is sampled for several parameters of interest, or for a coupling.

As for one cross section, each parameter σ enters through u = σ·S(θ), which the data fix nearly
whatever the efficiency is. With L and Q the sizes √Σ s²/n of the signals that go with σ and σ²,
S = √(L² + Q). A parameter that occurs only in a product has that product's size, times its partner.
The density of the u and θ is

    likelihood × nuisance priors × Π S^(power − 1) / √(u + offset) / (1 + (u/reach)²)².

The root follows the reference prior of a cross section, and is left out for a coupling. `power` and
`reach` are as for one cross section. The coordinate is t = u/knee for a signed parameter, and has
u = knee·softplus(t) for the others. So ridges along which a sum of yields is fixed are straight.
"""

from collections.abc import Callable

import numpy as np

from heprefprior._types import Array
from heprefprior.engines import formulas
from heprefprior.engines.sampled.binned.density import KernelJoint
from heprefprior.engines.sampled.binned.trajectories import HEIGHTS
from heprefprior.engines.sampled.chain.problem import Heights
from heprefprior.engines.sampled.chain.stage import Stage
from heprefprior.engines.sampled.several.compiled import SeveralCompiled
from heprefprior.engines.sampled.several.kernel import Settings

_SCAN = np.geomspace(1e-2, 1e7, 160)  # in a parameter's unit
_SWEEPS = 3
_REACH = 4.0
_WEIGHTLESS = 30.0  # in ln of the density, below the highest point of a line
_LONGEST_RIDGE = 100.0  # of signed parameters that cancel, over the size of all the data


class SeveralJoint(KernelJoint):
    """A `Joint`. Its reference weights are Method 1's, or those of `log_prior` if that is set."""

    _compiled: SeveralCompiled

    def __init__(self, compiled: SeveralCompiled, counts: Array, power: int) -> None:
        super().__init__(compiled, counts, power, np.inf)
        self.log_prior: Callable[[Array], Array] | None = None
        signed, quadratic = compiled.signed, compiled.scalings.square >= 0
        self.best, farthest = self._search()
        """Roughly the parameters that fit best at the nominal point."""
        sizes = self.size(compiled.prior.transform(compiled.start).values)[:, 0]
        typical = self.best + compiled.units
        sizes = sizes * np.abs(np.append(typical, 1))[compiled.scalings.partner]

        # No signal is much larger than all the data, unless another cancels it.
        most = np.sqrt(counts.sum() + counts.size) + 3
        most = np.where(quadratic, 3 * np.sqrt(most), np.where(signed, _LONGEST_RIDGE, 1) * most)
        slopes, statistics, _ = compiled.linearisation.at(typical).of_all()
        information = np.einsum("aip,bip->ab", slopes, statistics) / np.outer(sizes, sizes)
        variances = np.linalg.pinv(information + np.diag(most**-2.0)).diagonal()
        widths = np.sqrt(np.maximum(variances, 1))
        highest = farthest * sizes + 3 * widths
        self._knee = np.sqrt(widths) / 2
        self.reach = _REACH * (highest + np.where(signed, 0, most))
        self._offset = np.where(signed | quadratic, -1.0, self._offsets() * sizes)
        half = highest / self._knee / 2
        self.base = self._base(np.where(signed, 0.0, half), half)

    def nominal_heights(self, values: Array) -> Array:
        """ln L at the nominal point, for values of shape (parameters, points)."""
        with np.errstate(all="ignore"):
            means = self._compiled.linearisation.rates.expected(values)
            return formulas.log_likelihood(self._counts, means)

    def _search(self) -> tuple[Array, Array]:
        """The best fit, by scans of one parameter at a time; and each one's farthest maximum."""
        compiled = self._compiled
        best, farthest = compiled.units * _SCAN[0], np.zeros(len(compiled.names))
        for axis in np.tile(np.arange(best.size), _SWEEPS):
            line = compiled.units[axis] * np.append(
                -_SCAN[::-1] if self.signed[axis] else [], _SCAN
            )
            values = np.repeat(best[:, None], line.size, axis=1)
            values[axis] = line
            if np.isfinite(heights := self.nominal_heights(values)).any():
                peaks = (heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])
                best[axis] = line[1:-1][np.argmax(heights[1:-1] - 1e-9 * np.log(abs(line[1:-1])))]
                farthest[axis] = np.abs(line[1:-1][peaks]).max(initial=abs(best[axis]))
        return best, farthest

    def _offsets(self) -> Array:
        """For each parameter, half the value by which its information has halved."""
        rates, found = self._compiled.linearisation.rates, []
        for axis in range(self.best.size):
            values = np.where(np.arange(self.best.size) == axis, 0.0, self.best)
            mean = np.maximum(rates.expected(values), 1e-100)
            slope = np.abs(rates.slope(values, mean, axis))
            found.append((slope**2 / mean).sum() / ((slope**3 / mean**2).sum() + 1e-300) / 2)
        return np.array(found)

    def size(self, nuisances: Array) -> Array:
        return self._compiled.sizes(nuisances, self.bin_weights)

    def settings(self, stage: Stage) -> Settings:
        own = self._compiled.scalings, self._knee, self._offset, self.reach
        return Settings(*self._shared_settings(stage), *own)

    def along(
        self, stage: Stage, points: Array, firsts: Array, axis: int = 0
    ) -> tuple[Heights, Array]:
        table, nuisances = self._evaluate(stage, points, firsts, axis)
        log_density, log_ratio = np.where(table[:2] < np.inf, table[:2], -np.inf)
        log_prior, values = table[4], table[HEIGHTS:]
        if self.log_prior is not None:
            # It costs more than the density, so points that have next to no weight go without.
            needed = log_density > log_density.max(axis=0) - _WEIGHTLESS
            needed[0] = np.isfinite(log_density[0])
            log_prior = np.full(needed.shape, -np.inf)
            log_prior[needed] = self.log_prior(values[:, needed])
        log_weights = np.array([table[3], table[3] + log_prior])
        return Heights(log_density, log_ratio, table[2], log_weights, values), nuisances
