"""Jeffreys' rule by simulation and numerical differentiation: the paper's two general algorithms.

Each draw of σ gives one noisy value, and a spline regression turns these into a smooth `SimulatedPrior`:

- Method 1: √I(σ, θ) at the draw's own θ. Its mean at a given σ turns the flat posterior into
  Method 1's, as weighting each draw would, but with far fewer toys.
- Method 2: I(σ) of the likelihood marginalised over θ, which is done by averaging over prior draws.

Half of the toys come from a larger σ, with importance weights. Otherwise, where little is
expected, the rare toys that carry all of the information would be missed.
"""

import numpy as np
from scipy import special

from heprefprior._types import Array
from heprefprior.engines.sampled.chain.problem import Clock, LatestDraws
from heprefprior.engines.sampled.general.probe import Probe
from heprefprior.engines.sampled.splines import natural_basis
from heprefprior.errors import InputError
from heprefprior.samplers.scale import matrix_power

_STEP = 0.02
"""Of the second difference, relative to σ."""
_SCORE_STEP = 1e-4
# In widths of the likelihood. Below it, rounding would swamp the second difference.
_SMALLEST = 1e-3
_KNOT_LEVELS = (0.01, 0.08, 0.25, 0.5, 0.75, 0.92, 0.99)
_DRAWS_PER_REFINEMENT = 512
_TOYS_METHOD1 = 32
_TOYS_METHOD2 = 4
_PILOT = 64
_MARGINAL_DRAWS = (256, 16_384)
# Averaging over the prior overstates I by about (the variance of the score)/(effective draws).
_TOLERATED_BIAS = 0.02


class _Regression:
    """ln E[response | σ] as a natural spline in ln σ, by the quasi-likelihood of a scale factor."""

    _exponent: float

    def __init__(self, probe: Probe, rng: np.random.Generator) -> None:
        self._probe, self._rng = probe, rng
        self._rows: list[Array] = []
        self._knots = np.zeros(0)
        self._by_score = False
        """Whether I is taken as E[(∂ ln L)²], not E[−∂² ln L], as when ln L has a kink."""
        self.cost = 0.0

    def _response(self, value: float, nuisances: Array) -> float:
        raise NotImplementedError

    def _curvatures(
        self, value: float, truth: Array, among: Array, raised: bool
    ) -> tuple[Array, ...]:
        """For one toy: ln L at σ and at the larger σ, and ∂ ln L and −∂² ln L at σ, at each θ."""
        likelihood, larger = self._probe.likelihood, value + self._probe.width
        step = (_SCORE_STEP if self._by_score else _STEP) * value
        toy = likelihood._toy(larger if raised else value, truth, self._rng)
        values = np.repeat([value - step, value, value + step, larger], among.shape[1])
        down, here, up, there = likelihood._evaluate(toy, values, np.tile(among, 4)).reshape(4, -1)
        return here, there, (up - down) / (2 * step), (2 * here - up - down) / step**2

    def _conditional(self, value: float, nuisances: Array) -> tuple[Array, Array, Array]:
        """For toys at one point: their importance weights, scores and curvatures."""
        toys = range(_TOYS_METHOD1)
        table = [self._curvatures(value, nuisances, nuisances[:, None], k % 2 == 1) for k in toys]
        here, there, score, curvature = np.hstack(table)
        weights = special.expit(here - there)
        return weights, np.where(weights == 0, 0, score), np.where(weights == 0, 0, curvature)

    def _pilot(self, values: Array, nuisances: Array) -> None:
        """Check that the two functions agree, and see which form of the information is quieter."""
        with np.errstate(all="ignore"):
            table = [self._conditional(*point) for point in zip(values, nuisances.T, strict=True)]
            weights, score, curvature = np.array(table).swapaxes(0, 1)
            noise = [
                np.nan_to_num(terms.var(axis=1) / terms.mean(axis=1) ** 2, nan=_TOYS_METHOD1)
                for terms in (weights * score**2, weights * curvature)
            ]
            self._by_score = bool(np.mean(noise[0]) < np.mean(noise[1]))
            terms = weights * score / np.sqrt((weights * score**2).mean(axis=1, keepdims=True))
            if abs(terms.mean()) > 0.1 + 6 * terms.std() / np.sqrt(terms.size):
                raise InputError(
                    "Likelihood: for data that simulate makes at some σ, log_likelihood does not "
                    "peak there on average. The two functions must describe the same model"
                )

    def refine(self, latest: LatestDraws | None, clock: Clock) -> None:
        assert latest is not None
        usable = np.flatnonzero(latest.weights > 0)
        chosen = self._rng.permutation(usable)[:_DRAWS_PER_REFINEMENT]
        values = np.maximum(latest.value[chosen], _SMALLEST * self._probe.width)
        if not self._knots.size:
            self._pilot(values[:_PILOT], latest.nuisances[:, chosen[:_PILOT]])
        responses = np.empty(chosen.size)
        for k, (value, nuisances) in enumerate(
            zip(values, latest.nuisances.T[chosen], strict=True)
        ):
            clock.check()
            with np.errstate(all="ignore"):
                responses[k] = self._response(float(value), nuisances)
            if not np.isfinite(responses[k]):
                raise InputError(
                    f"Likelihood: log_likelihood is not finite near σ = {value:g} for data that "
                    "simulate made there. The two functions must describe the same model"
                )
        own = (
            latest.weights[chosen],
            latest.units[chosen],
            latest.value[chosen],
            latest.nuisances[:, chosen],
        )
        self._rows.append(np.vstack([np.log(values), responses, *own]))
        if not self._knots.size:
            self._knots = np.unique(np.quantile(np.log(values), _KNOT_LEVELS))
        self._fit()

    def _fit(self) -> None:
        log_values, responses, weights, units = np.hstack(self._rows)[:4]
        basis = natural_basis(self._knots, log_values)
        inverse = np.linalg.pinv((basis.T * weights) @ basis)
        typical = np.median(responses)
        if not (responses @ weights > 0 and typical > 0):
            raise InputError(
                "Likelihood: the simulated information on σ is not positive. The two functions "
                "must describe the same model"
            )
        fit = inverse @ (basis.T @ (weights * np.log(np.maximum(responses, 1e-6 * typical))))
        for _ in range(200):
            scores = basis.T * weights * (responses / np.exp(basis @ fit) - 1)
            step = inverse @ scores.sum(axis=1)
            fit += np.clip(step, -0.5, 0.5)
            if np.abs(step).max() < 1e-8:
                break
        clusters = np.array([np.bincount(units.astype(np.intp), row) for row in scores])
        self._values: Array = fit
        self._modes: Array = inverse @ matrix_power(clusters @ clusters.T, 0.5, least=0.0)

    def log_factor(self, value: Array) -> Array:
        return self._exponent * natural_basis(self._knots, np.log(value)) @ self._values

    def error_modes(self, value: Array) -> Array:
        return self._exponent * natural_basis(self._knots, np.log(value)) @ self._modes

    def reweighted(self, draws: Array, weights: Array) -> tuple[Array, Array]:
        return draws, weights * np.exp(self.log_factor(draws[0]))

    def problems(self) -> list[str]:
        return []


class ConditionalJeffreys(_Regression):
    """Method 1, without the compact-subset normalisation."""

    _exponent = 1.0

    def _response(self, value: float, nuisances: Array) -> float:
        weights, score, curvature = self._conditional(value, nuisances)
        terms = weights * (score**2 if self._by_score else curvature)
        # The jackknife, over pairs of a plain and a raised toy, removes the square root's bias.
        sums, totals = terms.reshape(-1, 2).sum(axis=1), weights.reshape(-1, 2).sum(axis=1)
        whole = np.sqrt(np.maximum(sums.sum() / totals.sum(), 0))
        without = np.sqrt(np.maximum((sums.sum() - sums) / (totals.sum() - totals), 0))
        self.cost += _TOYS_METHOD1
        return float(sums.size * whole - (sums.size - 1) * without.mean())

    def reweighted(self, draws: Array, weights: Array) -> tuple[Array, Array]:
        """Only the draws that had toys of their own have a weight."""
        table = np.hstack(self._rows)
        flat = np.sqrt(table[4] * (table[4] + self._probe.scale))
        return table[4:], np.maximum(table[1], 0) * table[2] * flat


class MarginalJeffreys(_Regression):
    """Method 2."""

    _exponent = 0.5

    def __init__(self, probe: Probe, rng: np.random.Generator) -> None:
        super().__init__(probe, rng)
        self._draws = _MARGINAL_DRAWS[0] if probe.prior.size else _TOYS_METHOD2
        self._excess: list[float] = []
        self._biased = False

    def _response(self, value: float, nuisances: Array) -> float:
        among = self._probe.prior.draw(self._draws, self._rng)
        total = excess = 0.0
        for toy in range(_TOYS_METHOD2):
            here, there, slope, curvature = self._curvatures(
                value, among[:, toy], among, toy % 2 == 1
            )
            top = np.maximum(here.max(), there.max())
            shares, elsewhere = np.exp(here - top), np.exp(there - top).sum()
            kept = ~(shares == 0)
            if kept.any():
                weight = 2 * shares.sum() / (shares.sum() + elsewhere)
                shares = shares[kept] / shares.sum()
                spread = (slope[kept] - shares @ slope[kept]) ** 2
                if self._by_score:
                    own = marginal = (shares @ slope[kept]) ** 2
                else:  # −∂² ln E[L] = E[−∂² ln L] − Var(∂ ln L), under the toy's posterior for θ
                    own = shares @ curvature[kept]
                    marginal = own - shares @ spread
                total += weight * marginal
                alone = (shares @ shares) ** 2 * abs(own)
                excess += weight * (shares**2 @ spread + alone * (among.size > 0))
        self._excess.append(excess / _TOYS_METHOD2)
        self.cost += _TOYS_METHOD2 * (1 + self._draws / 100)
        return total / _TOYS_METHOD2

    def refine(self, latest: LatestDraws | None, clock: Clock) -> None:
        self._excess = []
        super().refine(latest, clock)
        information = np.exp(2 * self.log_factor(np.exp(self._rows[-1][0])))
        self._biased = bool(np.mean(self._excess / information) > _TOLERATED_BIAS)
        if self._biased and self._draws < _MARGINAL_DRAWS[1]:
            self._draws, self._rows = 4 * self._draws, []

    def problems(self) -> list[str]:
        doubt = (
            "the data constrain the nuisance parameters too tightly for Method 2 to marginalise "
            "them by averaging over their priors; pass the marginalised likelihood instead"
        )
        return [doubt] if self._biased else []
