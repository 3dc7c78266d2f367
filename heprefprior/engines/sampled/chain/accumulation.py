"""Running sums over the draws, in bounded memory however long the run is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.sampled.chain.batches import Steps
from heprefprior.engines.sampled.chain.lattice import CELLS, Lattice
from heprefprior.engines.sampled.chain.problem import Joint, LatestDraws, Slices, Weighting
from heprefprior.errors import SamplerError

TRACKED = 1000
"""R-hat, pulls and draws cover this many parameters at most. Systematics come first."""

_WEIGHTINGS: tuple[Weighting, ...] = ("flat", "method1")
_LEAST_UNITS = 32
_MOST_UNITS = 256
# The least gain in variance that pays for thorough lines, and the most that is believed.
_THOROUGH_GAIN = (3.0, 20.0)
_KEPT_NUMBERS = 500_000
_KEPT_DRAWS = (1000, 10_000)


@dataclass(eq=False)
class _Span:
    """The sums over some consecutive steps."""

    steps: int
    histograms: Array
    """(weightings, chains, CELLS)."""
    moments: Array
    """Σx and Σx² of the coordinates, (2, chains, coordinates)."""

    def __add__(self, other: "_Span") -> "_Span":
        return _Span(
            self.steps + other.steps,
            self.histograms + other.histograms,
            self.moments + other.moments,
        )


class Accumulator:
    def __init__(self, joint: Joint, sampler: str) -> None:
        self._joint, self._sampler = joint, sampler
        self.draws = self.chains = self.divergences = 0
        self._spans: list[_Span] = []
        self._weight_sums = np.zeros((2, len(_WEIGHTINGS)))
        self._kept: list[Array] = []
        self._stride = 1
        self._worth = 1.0
        """The weight of further draws. Above 1, they get thorough lines."""

    def add(self, steps: Steps) -> LatestDraws:
        count, self.chains, _ = steps.points.shape
        first = self.draws // self.chains
        with np.errstate(all="ignore"):  # far lattice points overflow, and have no weight
            slices = self._slices(steps, thorough=self._worth > 1)
            own = slices.along(slices.position[None])
            value = own.value[0]
            if not self.draws:
                self._begin(steps, value)
            weights = np.exp(steps.log_weights - self._log_scale).ravel()
            cells, spread = self.lattice.spread(slices)
            table = np.array([np.where(weights > 0, spread[k] * weights, 0) for k in _WEIGHTINGS])
            at_draws = [np.where(weights > 0, own.weights[k][0] * weights, 0) for k in _WEIGHTINGS]
        if not np.isfinite(table).all():
            raise SamplerError(
                f"sampler {self._sampler!r} returned points that the target rules out, "
                "or weights that overflow"
            )
        chain = np.arange(weights.size) % self.chains
        groups = min(self.chains, _MOST_UNITS)
        index = (chain % groups * CELLS + cells).ravel()
        histograms = np.array([np.bincount(index, w.ravel(), groups * CELLS) for w in table], float)
        centred = steps.points[:, :, :TRACKED] - self._origin
        moments = np.array([centred.sum(axis=0), (centred**2).sum(axis=0)])
        self._append(_Span(count, self._worth * histograms.reshape(-1, groups, CELLS), moments))
        totals = table.sum(axis=1)
        self._weight_sums += [totals.sum(axis=1), (totals**2).sum(axis=1)]
        rows = np.vstack([*at_draws, value, slices.nuisances[: TRACKED - 1]])
        self._keep(rows.reshape(len(rows), count, self.chains), first)

        enough = self.chains >= _LEAST_UNITS
        units = chain if enough else (self.draws + np.arange(weights.size)) // 128
        self.draws += weights.size
        self.divergences += steps.divergences
        return LatestDraws(value, slices.nuisances, weights, units)

    def _slices(self, steps: Steps, *, thorough: bool) -> Slices:
        points = steps.points.reshape(-1, steps.points.shape[2]).T.copy()
        return self._joint.slices(points, thorough=thorough)

    def try_thorough(self, steps: Steps, level: float) -> None:
        """Go on with thorough lines if, on these draws, they leave far less noise in a quantile.

        Later draws then weigh more than earlier ones. Any such fixed weight is unbiased.
        """
        limit = self.quantiles("method1", np.array([level]), None)[0]
        below = np.exp(self.lattice.log_centres) < limit
        noise = []
        with np.errstate(all="ignore"):
            for thorough in (False, True):
                cells, spread = self.lattice.spread(self._slices(steps, thorough=thorough))
                noise.append((spread["method1"] * (below[cells] - level)).sum(axis=0).var())
            gain = noise[0] / noise[1]
        if gain > _THOROUGH_GAIN[0]:
            self._worth = min(float(gain), _THOROUGH_GAIN[1])

    def _begin(self, steps: Steps, value: Array) -> None:
        self._origin = steps.points[:, :, :TRACKED].mean(axis=(0, 1))
        self._log_scale = steps.log_weights.max()
        if not np.isfinite(self._log_scale):
            raise SamplerError(f"sampler {self._sampler!r} returned only weights of zero")
        weights = np.exp(steps.log_weights - self._log_scale).ravel()
        levels = np.quantile(
            np.log(value), [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf"
        )
        self.lattice = Lattice.around(*levels)

    def _append(self, span: _Span) -> None:
        """Spans are of one length, but for the last. Their number stays between N and 2N."""
        spans = self._spans
        if spans and spans[-1].steps < spans[0].steps:
            spans[-1] += span
            return
        if len(spans) == 2 * max(4, -(-_LEAST_UNITS // self.chains)):
            spans[:] = [a + b for a, b in zip(spans[::2], spans[1::2], strict=True)]
        spans.append(span)

    def _keep(self, rows: Array, first: int) -> None:
        """Keep every `stride`-th step, and double the stride when that becomes too many."""
        most = np.clip(_KEPT_NUMBERS // len(rows), *_KEPT_DRAWS)
        for step in range(rows.shape[1]):
            if (first + step) % self._stride == 0:
                self._kept.append(rows[:, step].copy())
                if len(self._kept) * self.chains > most and len(self._kept) > 1:
                    self._kept, self._stride = self._kept[::2], 2 * self._stride

    def kept(self, weighting: Weighting) -> tuple[Array, Array]:
        """Thinned draws of σ and the nuisance parameters, (parameters, draws), with weights."""
        rows = np.hstack(self._kept)
        return rows[len(_WEIGHTINGS) :], rows[_WEIGHTINGS.index(weighting)]

    def histograms(self, weighting: Weighting) -> Array:
        """Of independent units, (units, CELLS): whole chains or, if they are few, parts of them."""
        spans = np.array([span.histograms[_WEIGHTINGS.index(weighting)] for span in self._spans])
        return spans.sum(axis=0) if self.chains >= _LEAST_UNITS else spans.reshape(-1, CELLS)

    def quantiles(
        self, weighting: Weighting, levels: Array, log_factor: Callable[[Array], Array] | None
    ) -> Array:
        """Rough quantiles of the weighted draws, times a factor in σ."""
        mass = self.histograms(weighting).sum(axis=0)
        if log_factor is not None:
            logs = log_factor(np.exp(self.lattice.log_centres[mass > 0]))
            mass[mass > 0] *= np.exp(logs - logs.max())
        cdf = np.append(0, np.cumsum(mass)) / mass.sum()
        return np.exp(np.interp(levels, cdf, self.lattice.log_edges))

    def kish_size(self, weighting: Weighting, log_factor: Callable[[Array], Array] | None) -> float:
        """(Σw)²/Σw²: how many equal weights the draws are worth."""
        if log_factor is not None:  # it changes as the run goes, so the kept draws stand for all
            values, weights = self.kept(weighting)
            logs = log_factor(values[0])
            weights = weights * np.exp(logs - logs.max())
            return float(self.draws * weights.mean() ** 2 / (weights**2).mean())
        total, squares = self._weight_sums[:, _WEIGHTINGS.index(weighting)]
        return float(total**2 / squares)

    def r_hat(self) -> tuple[float, str]:
        """The largest split R-hat, and its parameter. It is infinite while it cannot be told."""
        middle = len(self._spans) // 2
        halves = [sum(p[1:], p[0]) for p in (self._spans[:middle], self._spans[middle:]) if p]
        if len(halves) < 2 or min(half.steps for half in halves) < 2:
            return np.inf, self._joint.names[0]
        steps = np.repeat([half.steps for half in halves], self.chains)[:, None]
        means, squares = np.concatenate([half.moments for half in halves], axis=1) / steps
        spread = np.maximum(squares - means**2, 0)
        within = (spread * steps / (steps - 1)).mean(axis=0)
        total = spread.mean(axis=0) + means.var(axis=0, ddof=1)
        ratios = np.divide(total, within, out=np.full_like(total, np.inf), where=within > 0)
        worst = int(np.argmax(ratios))
        return float(np.sqrt(ratios[worst])), self._joint.names[worst]
