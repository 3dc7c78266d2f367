"""Method 2's prior for a binned model: √I(σ), with I = E[score²] of the marginalised model.

I is simulated at a few nodes. What is interpolated between them is its ratio to the information of
the linearised model, which varies slowly and tends to a constant at both ends.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from heprefprior._types import Array
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.method2_toys import Scores, Toys
from heprefprior.engines.sampled.chain.problem import Clock, LatestDraws
from heprefprior.engines.sampled.splines import natural_basis
from heprefprior.model.compiled.launch import in_parallel

_NODE_SPACING = 0.7
_NODES = (3, 14)
_COSTLY, _COSTLY_NODES = 3000, 5  # the kernel's terms from which there are no more nodes than that
_TOYS = (16, 512)
_JACOBIAN_ENTRIES = (200_000, 10_000_000)  # of a batch: for speed with 128 toys, and at most
_LEAST_TOYS = 256
_LONGEST_CHAIN = 256
_ACCEPTANCE = 0.78
# As a fraction of I. Only its change with σ matters, and only through a square root.
_TOLERATED_BIAS = 0.06
_EVALUATIONS_PER_DRAW = 5


class LinearisedInformation:
    """ln of the linearised information, tabulated widely and continued by its end slopes."""

    def __init__(self, compiled: Compiled) -> None:
        self._log_values = np.log(compiled.sensitivity) + 2 * np.sinh(np.linspace(-2.8, 2.8, 29))
        values = np.exp(self._log_values)
        information = compiled.linear_information(values)
        # σ²·I never falls, except by rounding far out, or where a floor hides the signal.
        rising = np.maximum.accumulate(np.maximum(information * values**2, 1e-100))
        self._table = np.log(rising) - 2 * self._log_values
        self._spline = CubicSpline(self._log_values, self._table, bc_type="natural")
        self.knee = float(values[np.argmax(self._table < self._table[0] - np.log(2))])
        """Below this σ, the information is about constant."""

    def __call__(self, value: Array) -> Array:
        logs = np.log(np.maximum(value, 1e-300))
        inside = np.clip(logs, self._log_values[0], self._log_values[-1])
        return np.asarray(self._spline(inside) + self._spline(inside, 1) * (logs - inside))


class Information:
    """A `SimulatedPrior` that is √I, simulated over `span`: its start, that of its bulk, and its end."""

    def __init__(
        self,
        compiled: Compiled,
        guide: LinearisedInformation,
        span: Array,
        rng: np.random.Generator,
    ) -> None:
        self._compiled, self._guide, self._rng = compiled, guide, rng
        low, bulk, high = span
        self._shift = min(guide.knee / 2, compiled.sensitivity / 2, _fastest(compiled, low, rng))
        self._shift = max(self._shift, (bulk - low) / 3)
        most = _COSTLY_NODES if compiled.kernel.terms > _COSTLY else _NODES[1]
        ends = np.log(np.array([low, high]) + self._shift)
        count = int(np.clip(np.ceil(np.ptp(ends) / _NODE_SPACING) + 1, _NODES[0], most))
        self._knots = np.linspace(ends[0], ends[1], count)
        self._nodes = np.maximum(np.exp(self._knots) - self._shift, low)
        # A node that lies wholly below the bulk moves little probability.
        self._care = np.where(np.append(self._nodes[1:], np.inf) < bulk, 0.2, 1.0)
        quick, room = np.divide(
            _JACOBIAN_ENTRIES, compiled.yields.size * (compiled.yields.layout.shared + 4)
        )
        self._toys = int(np.clip(min(max(quick, 128), room), *_TOYS)) // 16 * 16
        self._length = 4
        self._step = min(1.0, 1.8 * max(compiled.prior.size, 1) ** -0.25)
        self._batches: list[list[Scores]] = []
        self._doubts: list[str] = []
        self.cost = 0.0

    def log_factor(self, value: Array) -> Array:
        return np.asarray((self._guide(value) + self._basis(value) @ self._log_ratios) / 2)

    def error_modes(self, value: Array) -> Array:
        basis = self._basis(value)
        # What lies between the nodes is known no better than a spline differs from straight lines.
        straight = np.interp(np.log(value + self._shift), self._knots, self._log_ratios)
        return np.column_stack([basis @ self._modes, (basis @ self._log_ratios - straight) / 2]) / 2

    def reweighted(self, draws: Array, weights: Array) -> tuple[Array, Array]:
        return draws, weights * np.exp(self.log_factor(draws[0]))

    def problems(self) -> list[str]:
        return self._doubts

    def _basis(self, value: Array) -> Array:
        return natural_basis(self._knots, np.log(value + self._shift), level_outside=True)

    def refine(self, latest: LatestDraws | None, clock: Clock) -> None:
        toys = Toys(self._compiled, self._toys, self._rng)

        def scores(node: float) -> Scores:
            with np.errstate(all="ignore"):  # trajectories that diverge are rejected
                return toys.scores(node, self._length, self._step, clock)

        self._batches.append(batch := in_parallel(scores, self._nodes.tolist()))
        self.cost += sum(scores.evaluations for scores in batch) / _EVALUATIONS_PER_DRAW
        acceptance = float(np.average([scores.acceptance for scores in batch], weights=self._care))
        self._step = min(1.0, self._step * np.exp(1.5 * (acceptance - _ACCEPTANCE)))
        self._summarise()

    def _pooled(self, field: str) -> Array:
        """(nodes, ..., toys)."""
        batches = [[getattr(scores, field) for scores in batch] for batch in self._batches]
        return np.concatenate(batches, axis=-1)

    def _summarise(self) -> None:
        squared, controls = self._pooled("squared"), self._pooled("controls")
        toys = squared.shape[1]
        corrected = np.array([_controlled(*pair) for pair in zip(squared, controls, strict=True)])
        noise = corrected.std(axis=1) / np.sqrt(toys)
        information = np.maximum(corrected.mean(axis=1), np.maximum(noise, 1e-300))
        self._log_ratios = np.log(information) - self._guide(self._nodes)

        within, lagged, stuck = (
            self._pooled(field).mean(axis=1) / information
            for field in ("within", "lagged", "stuck")
        )
        # The two chains are over twice that lag apart, which squares the autocorrelation.
        memory = np.clip(lagged / np.maximum(within, 1e-300), 0, 1)
        bias = within * memory**2 + np.abs(stuck)
        # Only the change with σ matters. The bias is known roughly, and its change more so.
        of_noise = np.cov(corrected / information[:, None]) / toys
        of_bias = (np.outer(bias, bias) + np.diag(bias**2) / 4) / 4
        variances, directions = np.linalg.eigh(of_noise + of_bias)
        self._modes = directions * np.sqrt(np.maximum(variances, 0))

        self._doubts = []
        if toys < _LEAST_TOYS or (noise > 0.3 * information).any():
            self._doubts.append(f"Method 2's prior rests on too few toys ({toys})")
        significant = (memory > 2 / np.sqrt(toys)) | (np.abs(stuck) > _TOLERATED_BIAS)
        if unmixed := (significant & (self._care * bias > _TOLERATED_BIAS)).any():
            self._doubts.append("the chains behind Method 2's prior have not mixed")
        limiting = self._of_shape(of_bias) > max(self._of_shape(of_noise), 1e-6)
        if (unmixed or limiting) and self._length < _LONGEST_CHAIN:
            self._length, self._batches = 2 * self._length, []

    def _of_shape(self, covariance: Array) -> float:
        """The mean variance of the nodes' values about their own mean."""
        weights = self._care**2 / (self._care**2).sum()
        return float(weights @ covariance.diagonal() - weights @ covariance @ weights)


def _fastest(compiled: Compiled, value: float, rng: np.random.Generator) -> float:
    """The change in σ that halves the information when the background fluctuates low."""
    rates = compiled.rates(compiled.prior.draw(128, rng))
    mean = rates.expected(value)
    purity = np.divide(rates.signal, mean, out=np.zeros_like(mean), where=mean > 0)
    shares = rates.signal * purity
    falls = (shares * np.abs(purity)).sum(axis=0) / np.maximum(shares.sum(axis=0), 1e-300)
    return float(1 / max(np.quantile(falls, 0.9), 1e-300))


def _controlled(values: Array, controls: Array) -> Array:
    """The values less their regression on controls of mean zero.

    Each half of the toys takes its coefficients from the other, which keeps the mean unbiased.
    """
    second = np.arange(values.size) // 2 % 2 == 1
    corrected = values.copy()
    for half in (second, ~second):
        centred = controls[:, ~half] - controls[:, ~half].mean(axis=1, keepdims=True)
        size = np.sqrt((controls[:, ~half] ** 2).sum(axis=1)) + 1e-300
        fit = np.linalg.lstsq(centred.T / size, values[~half], rcond=1e-6)[0]
        corrected[half] -= (fit / size) @ controls[:, half]
    return corrected
