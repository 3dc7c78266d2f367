"""Method 2 for a user's likelihood: Jeffreys' rule for the marginal model, Eqs. (15) and (28).

The likelihood of each toy is averaged over draws of the nuisance parameters θ from their priors.
"""

import numpy as np
from scipy import special

from heprefprior._types import Array
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.chain.problem import SimulatedPrior
from heprefprior.engines.sampled.general.information import (
    TOYS,
    Derivatives,
    SimulatedJeffreys,
    root_information,
)
from heprefprior.engines.sampled.general.method1 import ConditionalJeffreys
from heprefprior.engines.sampled.general.probe import Probe
from heprefprior.engines.sampled.general.regression import Points

_PRIOR_DRAWS = (256, 16_384)
_TOLERATED_BIAS = 0.01  # of √I. It is counted as an error, but is itself only a rough estimate
_EVALUATIONS_PER_DRAW = 100


def _averaged(
    here: Array, there: Array, score: Array, curvature: Array, rounding: Array
) -> tuple[Array, ...]:
    """From ln L and its derivatives, (toys, θ), to the `Derivatives` of ln E[L], (toys,).

    With means over the toy's posterior for θ,

        ∂ ln E[L] = E[∂ ln L],    −∂² ln E[L] = E[−∂² ln L] − Var(∂ ln L).

    The last array is by how much the finite number of θ overstates I: about the variance of the
    score over the number of θ that matter, and all of I if only one does.
    """
    total, elsewhere = special.logsumexp([here, there], axis=2)
    shares = np.exp(here - total[:, None])

    def mean(terms: Array) -> Array:
        return np.asarray(np.where(shares == 0, 0, shares * terms).sum(axis=1))

    slope, own = mean(score), mean(curvature)
    spread = (score - slope[:, None]) ** 2
    excess = mean(shares * spread) + mean(shares) ** 2 * np.abs(own)
    return special.expit(total - elsewhere), slope, own - mean(spread), mean(rounding), excess


class MarginalJeffreys(SimulatedJeffreys):
    """√I(σ) of the likelihood averaged over θ."""

    _draws_at_once = 128

    def __init__(self, probe: Probe, rng: np.random.Generator) -> None:
        super().__init__(probe, rng)
        self._prior_draws = _PRIOR_DRAWS[0]
        self._biased = False

    def _responses(self, values: Array, nuisances: Array, clock: Clock) -> tuple[Array, Array]:
        table = []
        for value in values.tolist():
            clock.check()
            among = self._probe.prior.draw(self._prior_draws, self._rng)
            table.append(_averaged(*self._toys(value, among[:, :TOYS], among)))
        self.cost += values.size * TOYS * (1 + self._prior_draws / _EVALUATIONS_PER_DRAW)
        weight, score, curvature, rounding, excess = np.stack(table, axis=2)
        toys = Derivatives(weight, score, curvature, rounding)
        root = root_information(toys, smooth=self._smooth)
        excess = np.where(weight == 0, 0, weight * excess).sum(axis=0) / weight.sum(axis=0)
        return root, np.sqrt(root**2 + excess) - np.abs(root)

    def _add(self, points: Points, nuisances: Array) -> None:
        # The θ of the draws play no part here, and so neither do their weights.
        super()._add(points._replace(weight=np.ones(points.value.size)), nuisances)
        # Where the prior dips, a bias is measured against its usual size.
        prior = np.exp(self.log_factor(points.value))
        relative = points.bias / np.maximum(prior, np.median(prior))
        self._biased = bool(relative.mean() > _TOLERATED_BIAS)
        if self._biased and self._prior_draws < _PRIOR_DRAWS[1]:
            self._prior_draws, self._batches = 4 * self._prior_draws, []

    def problems(self) -> list[str]:
        doubt = (
            "the data constrain the nuisance parameters too tightly for Method 2 to marginalise "
            "them by averaging over their priors; pass the marginalised likelihood instead"
        )
        return [doubt] if self._biased else []


def marginal_jeffreys(probe: Probe, rng: np.random.Generator) -> SimulatedPrior:
    """Without nuisance parameters there is nothing to average, and the two methods are one."""
    return MarginalJeffreys(probe, rng) if probe.prior.size else ConditionalJeffreys(probe, rng)
