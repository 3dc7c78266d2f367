"""The density that is sampled for a binned model.

The cross section enters through u = σ·S(θ), where S = √Σ sᵢ²/nᵢ measures the signal. The data fix u
nearly whatever the efficiency is, so the curved ridge between σ and the efficiency disappears. The
sampled density is

    likelihood × nuisance priors × S^power / √u.

With power = 1 it has the tails of the reference posteriors, at zero and at infinity, and is proper
whenever they are. With power = 0 it has the upper tail of the flat posterior.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from heprefprior._types import Array
from heprefprior.engines.sampled import poisson
from heprefprior.engines.sampled.compiled import Compiled
from heprefprior.engines.sampled.laplace import make_target
from heprefprior.engines.sampled.problem import Clock, Slices, Weighting
from heprefprior.errors import InputError
from heprefprior.samplers.protocol import Target

# Entries of one (points, bins, draws) block that stay in cache.
_BLOCK = 2**16
_SCAN = np.geomspace(1e-4, 1e12, 160)


class BinnedJoint:
    """Its first coordinate is t, with √u = knee·softplus(t); those of `JointPrior` follow."""

    def __init__(self, compiled: Compiled, counts: Array, power: int) -> None:
        self._compiled, self._yields, self.prior = compiled, compiled.yields, compiled.prior
        self._counts, self._power = counts[:, None], power
        self.names = (compiled.model.parameter.name, *self._yields.names)
        named = [nuisance.mc_stat for nuisance in self._yields.layout.named]
        self.per_bin = (*named, *[True] * (self.prior.size - len(named)))
        nominal = compiled.linearisation.rates
        self._weights = 1 / np.maximum(np.maximum(self._counts, nominal.background), 1)
        self._unit = float(self._size(nominal.signal)[0])
        # The softplus bends on the scale of the posterior, so that zero is no wall.
        self._knee = np.sqrt(max(compiled.sensitivity * self._unit, 1)) / 2

    def _size(self, signal: Array) -> Array:
        return np.asarray(np.sqrt((self._weights * signal * signal).sum(axis=0)))

    def _evaluate(self, points: Array, with_gradient: bool) -> tuple[Array, Array]:
        log_density, gradient = np.empty(points.shape[1]), np.zeros(points.shape)
        for chunk in self._yields.chunks(points.shape[1]):
            t, nuisances = points[0, chunk], self.prior.transform(points[1:, chunk])
            rates = self._yields.evaluate(nuisances.values)
            size, soft, rise = self._size(rates.signal), np.logaddexp(0, t), special.expit(t)
            value = (self._knee * soft) ** 2 / size
            mean = rates.expected(value)
            log_density[chunk] = (
                poisson.log_likelihood(self._counts, mean)
                + nuisances.log_density
                + (t - soft)  # ln of d√u/dt
                + (self._power - 1) * np.log(size)
            )
            if with_gradient:
                residuals = poisson.residuals(self._counts, mean)
                on_log_value = value * (residuals * rates.slope(value, mean)).sum(axis=0)
                on_signal = (
                    self._weights * rates.signal * ((self._power - 1 - on_log_value) / size**2)
                )
                on_values = rates.gradient(value, mean, residuals, on_signal)
                gradient[0, chunk] = 2 * on_log_value * rise / soft + 1 - rise
                gradient[1:, chunk] = on_values * nuisances.slopes + nuisances.gradient
        return log_density, gradient

    def target(self, clock: Clock) -> Target:
        compiled = self._compiled
        soft = np.sqrt(_SCAN * compiled.sensitivity * self._unit) / self._knee
        scan = np.vstack([soft + np.log(-np.expm1(-soft)), np.repeat(compiled.start, soft.size, 1)])
        with np.errstate(all="ignore"):
            log_density = np.nan_to_num(self._evaluate(scan, False)[0], nan=-np.inf, neginf=-np.inf)
        best = int(np.argmax(log_density))
        if not np.isfinite(log_density[best]):
            raise InputError(
                "at the nominal values of its parameters the model expects a negative or undefined "
                "number of events in some bin, whatever the cross section; `inspect` shows the yields"
            )
        conditional = compiled.linearisation.at(
            _SCAN[best] * compiled.sensitivity
        ).conditional_widths()
        width = self.prior.width[:, 0]
        widths = np.append(max(soft[best], 1), width), np.append(0.1, width * conditional)
        coupled = 1 + self._yields.layout.shared
        return make_target(self.names, self._evaluate, scan[:, best], widths, coupled, clock)

    def slices(self, points: Array) -> Slices:
        nuisances = self.prior.transform(points[1:]).values
        rates = self._yields.rates(nuisances)
        size = self._size(rates.signal)
        moving = rates.signal.any(axis=1)
        if rates.shift is not None:
            moving |= rates.shift.signal_variance.any(axis=1)
        rates, counts = rates.select(moving), self._counts[moving]

        def along(values: Array) -> tuple[Array, Mapping[Weighting, Array]]:
            log_likelihood, information = np.empty((2, *values.shape))
            draws = max(8, _BLOCK // (len(values) * len(counts)))
            for start in range(0, values.shape[1], draws):
                block = slice(start, start + draws)
                part, at = rates.select(slice(None), block), values[:, None, block]
                mean = part.expected(at)
                log_likelihood[:, block] = poisson.log_likelihood(counts, mean)
                information[:, block] = poisson.conditional_information(part.slope(at, mean), mean)
            flat = np.sqrt(values * size) / size**self._power
            weights: dict[Weighting, Array] = {"flat": flat, "method1": flat * np.sqrt(information)}
            return log_likelihood - np.log(values) / 2, weights

        return Slices((self._knee * np.logaddexp(0, points[0])) ** 2 / size, nuisances, along)
