"""The expected yields by sample and bin, averaged over draws of the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from heprefprior._moments import MomentSums
from heprefprior._types import Array, Indices
from heprefprior.model.binned import Model
from heprefprior.model.channel import Channel
from heprefprior.model.compiled.coordinates import JointPrior

_UNITS = 64
_ENTRIES = 2**18  # yields times draws that are evaluated together
_PRIOR_ENTRIES, _PRIOR_DRAWS = 2**21, (256, 4096)


@dataclass(frozen=True, eq=False)
class Moments:
    """A yield in events, as arrays over bins. A slice of it is the yield in some of the bins.

    Attributes:
        mean: the mean.
        std: the standard deviation, which is the uncertainty to quote or draw.
        mean_error, std_error: the Monte Carlo standard errors of those two.

    Example:
        >>> import heprefprior as hrp
        >>> fit = hrp.postfit(hrp.counting(observed=9, signal=1.0, background=2.0))
        >>> background = fit.samples["background"]
        >>> background.mean.round(3).tolist(), background.std.round(3).tolist()
        ([2.0], [0.0])
    """

    mean: Array
    std: Array
    mean_error: Array
    std_error: Array

    def __getitem__(self, bins: slice) -> "Moments":
        return Moments(*(values[bins] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Prediction:
    """The yields before or after a fit, as `Moments` over the bins of all the channels in order.

    Attributes:
        total: the signal and the background together.
        background: the sum of the backgrounds.
        signal: the sum of the signals.
        samples: each sample's yields, by name. A sample is zero in a channel that lacks it.
        sums: the same as arrays over the channels, each summed over its bins with their
            correlations. Adding the bins' standard deviations yourself would miss those.
        projections: for each channel with several axes, the same projected on each of them.

    Example:
        >>> import heprefprior as hrp
        >>> fit = hrp.postfit(hrp.counting(observed=9, signal=1.0, background=2.0))
        >>> fit.prefit.signal.mean.tolist(), fit.prefit.sums.total.mean.tolist()
        ([1.0], [3.0])
    """

    total: Moments
    background: Moments
    signal: Moments
    samples: Mapping[str, Moments]
    sums: "Prediction | None" = None
    projections: "Mapping[str, tuple[Prediction, ...]]" = field(default_factory=dict)


class PredictionSums:
    """Running sums of the yields, whose memory does not grow with the number of draws."""

    def __init__(self, model: Model) -> None:
        self._model, self._yields, self._channels = model, model._yields, model.channels
        self._adding = [_adding(channel) for channel in self._channels]
        ends = np.cumsum([(3 + len(c.samples)) * a.shape[0] for c, a in self._pairs()])
        self._ends, self._sums = ends[:-1], MomentSums(_UNITS, ends[-1])
        tables = self._yields.tables
        self.work = int(ends[-1] + tables.interpolations.sources.size + tables.normsys.sources.size)
        """The numbers that are computed for one draw."""

    def _pairs(self) -> list[tuple[Channel, sparse.csr_array]]:
        return list(zip(self._channels, self._adding, strict=True))

    def add(self, values: Array, nuisances: Array, weights: Array, units: Indices) -> Array:
        """Take in draws of σ, (draws,) or (parameters of interest, draws), and of the nuisance
        parameters. Returns the mean counts, (bins, draws)."""
        step = max(_ENTRIES // self.work, 16)
        parts = (slice(start, start + step) for start in range(0, weights.size, step))
        return np.hstack(
            [self._add(values[..., p], nuisances[:, p], weights[p], units[p]) for p in parts]
        )

    def _add(self, values: Array, nuisances: Array, weights: Array, units: Indices) -> Array:
        by_sample, rates = self._yields.by_sample(nuisances)
        total, signal = np.maximum(rates.expected(values), 0), rates.signal_at(values)
        shared = np.array([total, np.maximum(rates.expected(0 * values), 0), signal])
        rows, spans = [], self._model._spans
        for (channel, adding), samples, span in zip(self._pairs(), by_sample, spans, strict=True):
            for sample, own in zip(channel.samples, samples, strict=True):
                own *= self._model._coefficient(sample, values)
            stacked = np.concatenate([shared[:, span], samples])
            added = adding @ stacked.swapaxes(0, 1).reshape(channel.size, -1)
            rows.append(added.reshape(-1, weights.size))
        found = np.vstack(rows)
        if not self._sums.weights.any():
            self._sums.origin = found[:, np.argmax(weights)]
        self._sums.add(found, weights, units)
        return np.asarray(total)

    def prediction(self, about: "PredictionSums | None" = None) -> Prediction:
        """The yields; or their spread `about` other means, which are taken to be exact."""
        found = self._sums.moments()
        if about is not None:
            found[0], found[2] = about._sums.moments()[0], 0.0
        names = list(dict.fromkeys(s.name for c in self._channels for s in c.samples))
        bins, sums, projections = [], [], {}
        for channel, part in zip(self._channels, np.split(found, self._ends, axis=1), strict=True):
            part = part.reshape(4, -1, 3 + len(channel.samples))
            table = np.zeros((4, part.shape[1], 3 + len(names)))
            table[..., [0, 1, 2, *(3 + names.index(s.name) for s in channel.samples)]] = part
            sizes = np.cumsum([channel.size, 1, *(axis.size for axis in channel.axes)])
            own, summed, *projected = np.split(table, sizes[:-1], axis=1)
            bins.append(own)
            sums.append(summed)
            if projected:
                projections[channel.name] = tuple(_prediction(p, names) for p in projected)
        whole = _prediction(np.hstack(bins), names)
        parts = whole.total, whole.background, whole.signal, whole.samples
        return Prediction(*parts, _prediction(np.hstack(sums), names), projections)


def _prediction(table: Array, names: list[str]) -> Prediction:
    total, background, signal, *samples = (Moments(*t) for t in table.transpose(2, 0, 1).copy())
    return Prediction(total, background, signal, dict(zip(names, samples, strict=True)))


def _adding(channel: Channel) -> sparse.csr_array:
    """What turns a channel's bins into those bins, their sum, and their projections."""
    bins = np.arange(channel.size)
    places = np.unravel_index(bins, [a.size for a in channel.axes]) if channel.axes else ()
    ones = np.ones(bins.size)
    blocks = [sparse.csr_array((ones, (rows, bins))) for rows in (bins, 0 * bins, *places)]
    return sparse.csr_array(sparse.vstack(blocks))


def prefit(model: Model, seed: int = 0) -> Prediction:
    """The yields before the fit, with the signal at its reference value. No data are read.

    Their `mean` is the nominal yield, and their `std` the spread under the nuisance parameters'
    priors. Free factors have no prior, and stay at their centres.
    """
    yields, sums, rng = model._yields, PredictionSums(model), np.random.default_rng([seed, 2])
    prior, reference = JointPrior.of(yields), np.asarray(model._reference)[..., None]
    count = int(np.clip(_PRIOR_ENTRIES // sums.work, *_PRIOR_DRAWS))
    for start in range(0, count, _PRIOR_DRAWS[0]):
        units = np.arange(start, start + _PRIOR_DRAWS[0])
        points = prior.draw_for_toys(yields.centre, units.size, rng)
        sums.add(reference * np.ones(units.size), points, np.ones(units.size), units)
    nominal = PredictionSums(model)
    nominal.add(reference, yields.centre[:, None], np.ones(1), np.zeros(1, np.intp))
    return sums.prediction(about=nominal)
