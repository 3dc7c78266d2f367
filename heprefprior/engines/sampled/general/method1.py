"""Method 1 for a user's likelihood: Jeffreys' rule at given nuisance parameters θ, Eq. (19).

The paper's algorithm weights each draw of the flat posterior by √I(σ, θ). The mean of that weight
at a given σ yields the same posterior of σ from far fewer toys. If the user gives compact sets,
their normalisation is a further factor in each weight.
"""

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.general.compact_sets import Normalisation
from heprefprior.engines.sampled.general.information import SimulatedJeffreys, root_information
from heprefprior.engines.sampled.general.probe import Probe
from heprefprior.engines.sampled.general.regression import Points

_NEIGHBOURS = 8  # draws in an interval of σ: enough to even out their spacing


class ConditionalJeffreys(SimulatedJeffreys):
    """E[√I(σ, θ) | σ], over the θ of the draws that it is refined with."""

    _draws_at_once = 512

    def __init__(
        self, probe: Probe, rng: np.random.Generator, normalisation: Normalisation | None = None
    ) -> None:
        super().__init__(probe, rng)
        self._normalisation = normalisation
        self._nuisances: list[Array] = []

    def _responses(self, values: Array, nuisances: Array, clock: Clock) -> tuple[Array, Array]:
        toys = self._conditional(values, nuisances, clock)
        roots = root_information(toys, smooth=self._smooth)
        if self._normalisation is None:
            return roots, np.zeros(values.size)
        table, before = [], self._normalisation.cost
        for point in nuisances.T:
            clock.check()
            table.append(self._normalisation(point, int(self._rng.integers(2**62))))
        self.cost += self._normalisation.cost - before
        logs, remainders = np.transpose(table)
        return roots * np.exp(logs), roots * np.exp(logs) * remainders

    def _add(self, points: Points, nuisances: Array) -> None:
        super()._add(points, nuisances)
        self._nuisances.append(nuisances)

    def reweighted(self, draws: Array, weights: Array) -> tuple[Array, Array]:
        """The prior depends on θ, so only the draws that had toys of their own can be weighted.

        They are spread in σ as the sampler pleased. The given draws say how much of the posterior
        each short interval of σ holds.
        """
        draws, weights = super().reweighted(draws, weights)
        if len(draws) == 1:
            return draws, weights
        value, response, _, weight, _ = self._points
        edges = np.unique(np.sort(value)[_NEIGHBOURS:-1:_NEIGHBOURS])
        interval = np.searchsorted(edges, value)
        wanted = np.bincount(np.searchsorted(edges, draws[0]), weights, edges.size + 1)
        present = np.bincount(interval, weight * np.exp(self.log_factor(value)))
        own = weight * np.maximum(response, 0) * wanted[interval] / present[interval]
        return np.vstack([value, np.hstack(self._nuisances)]), own
