"""The density that is sampled for a binned model.

The cross section enters through u = σ·S(θ), where S = √Σ sᵢ²/nᵢ measures the signal. The data fix u
nearly whatever the efficiency is, so the curved ridge between σ and the efficiency disappears. The
sampled density is

    likelihood × nuisance priors × S^power / √u.

With power = 1 it has the tails of the reference posteriors, at zero and at infinity, and is proper
whenever they are. With power = 0 it has the upper tail of the flat posterior.

Where systematics dominate, the data fix u plus the background far better than either. That ridge is
straight in u, but would be bent in the sampler's coordinate for u. So the nuisance coordinates are
measured from it: z = z′ + shear·u, whose Jacobian is 1.
"""

import itertools
from functools import partial

import numpy as np
from scipy import special

from heprefprior._types import Array
from heprefprior.engines import formulas
from heprefprior.engines.sampled.binned import poisson
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.chain.laplace import make_target
from heprefprior.engines.sampled.chain.problem import Along, Clock, Slices, Weighting
from heprefprior.errors import InputError
from heprefprior.model.compiled.yields import Yields
from heprefprior.model.modifiers import Morph, Norm
from heprefprior.samplers.protocol import Target

# Entries of one (points, bins, draws) block that stay in cache.
_BLOCK = 2**16
# By a ridge's narrowness: when lines along it pay, and when the coordinates must follow it.
_SLANTED_RIDGE, _NARROW_RIDGE = 1.2, 2.0
_SCAN = np.geomspace(1e-4, 1e12, 160)


class BinnedJoint:
    """Its first coordinate is t, with √u = knee·softplus(t); then come the z′."""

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
        self._shear: Array | None = None
        self._slant: Array | None = None

    def _unsheared(self, points: Array) -> tuple[Array, Array]:
        """u and z."""
        u = (self._knee * np.logaddexp(0, points[0])) ** 2
        return u, points[1:] if self._shear is None else points[1:] + self._shear[:, None] * u

    def _size(self, signal: Array) -> Array:
        return np.asarray(np.sqrt((self._weights * signal * signal).sum(axis=0)))

    def _evaluate(self, points: Array, with_gradient: bool) -> tuple[Array, Array]:
        log_density, gradient = np.empty(points.shape[1]), np.zeros(points.shape)
        for chunk in self._yields.chunks(points.shape[1]):
            u, z = self._unsheared(points[:, chunk])
            t, nuisances = points[0, chunk], self.prior.transform(z)
            rates = self._yields.evaluate(nuisances.values)
            size, soft, rise = self._size(rates.signal), np.logaddexp(0, t), special.expit(t)
            value = u / size
            mean = rates.expected(value)
            log_density[chunk] = (
                formulas.log_likelihood(self._counts, mean)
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
                gradient[1:, chunk] = on_z = on_values * nuisances.slopes + nuisances.gradient
                if self._shear is not None:
                    on_log_value += u * (self._shear @ on_z)
                gradient[0, chunk] = 2 * on_log_value * rise / soft + 1 - rise
        return log_density, gradient

    def target(self, clock: Clock) -> Target:
        compiled = self._compiled
        self._shear = None  # the ridge is found in plain coordinates
        soft = np.sqrt(_SCAN * compiled.sensitivity * self._unit) / self._knee
        scan = np.vstack([soft + np.log(-np.expm1(-soft)), np.repeat(compiled.start, soft.size, 1)])
        with np.errstate(all="ignore"):
            log_density = np.nan_to_num(self._evaluate(scan, False)[0], nan=-np.inf, neginf=-np.inf)
        best = int(np.argmax(log_density))
        if not np.isfinite(log_density[best]):
            raise InputError(
                "at the nominal values of its parameters the model expects a negative or undefined "
                "number of events in some bin, whatever the cross section. `inspect` shows the "
                "yields"
            )
        conditional = compiled.linearisation.at(
            _SCAN[best] * compiled.sensitivity
        ).conditional_widths()
        width = self.prior.width[:, 0]
        widths = np.append(max(soft[best], 1), width), np.append(0.1, width * conditional)
        coupled = 1 + self._yields.layout.shared
        folds = [1 + row for row in _folded(self._yields)]
        plain = make_target(
            self.names, self._evaluate, scan[:, best], widths, coupled, clock, folds
        )
        shear, narrowness = self._ridge(plain)
        self._slant = shear if narrowness > _SLANTED_RIDGE else None
        if not narrowness > _NARROW_RIDGE:
            return plain
        guess = plain.start - np.append(0, shear) * self._unsheared(plain.start[:, None])[0]
        self._shear = shear
        sheared = make_target(self.names, self._evaluate, guess, widths, coupled, clock)
        sheared._jumps = tuple(self._jump(plain.start, jump) for jump in plain._jumps)
        return sheared

    def _ridge(self, target: Target) -> tuple[Array, float]:
        """dz/du along the ridge at the mode, and the width of u over its width at fixed z."""
        scale, t = target._scale, target.start[0]
        first = np.eye(target.start.size, 1)
        covariances = scale(scale.transposed(first))[:, 0]
        rate = 2 * self._knee**2 * np.logaddexp(0, t) * special.expit(t)
        narrowness = np.sqrt(covariances[0] * (scale.solve(first) ** 2).sum())
        return covariances[1:] / covariances[0] / rate, float(narrowness)

    def _jump(self, start: Array, jump: Array) -> Array:
        """A move between two modes, from plain to sheared coordinates."""
        assert self._shear is not None
        rise = np.diff(self._unsheared(np.column_stack([start, start + jump]))[0])
        return np.asarray(jump - np.append(0, self._shear) * rise)

    def slices(self, points: Array, *, thorough: bool) -> Slices:
        u, z = self._unsheared(points)
        nuisances = self.prior.transform(z).values
        if thorough and self._slant is not None:
            along = partial(self._along_ridge, z - self._slant[:, None] * u, self._slant[:, None])
            return Slices(u / self._unit, nuisances, along)
        return self._at_fixed_nuisances(u, nuisances)

    def _weightings(self, u: Array, size: Array, information: Array) -> dict[Weighting, Array]:
        flat = np.sqrt(u) / size**self._power
        return {"flat": flat, "method1": flat * np.sqrt(information)}

    def _along_ridge(self, origins: Array, slant: Array, positions: Array) -> Along:
        """On the lines z = origin + slant·u, where every point needs its own yields."""
        u = positions * self._unit
        log_density, size, information = np.empty((3, *u.shape))
        for at in itertools.product(range(len(u)), self._yields.chunks(u.shape[1])):
            nuisances = self.prior.transform(origins[:, at[1]] + slant * u[at])
            rates = self._yields.evaluate(nuisances.values)
            size[at] = self._size(rates.signal)
            value = u[at] / size[at]
            mean = rates.expected(value)
            log_density[at] = formulas.log_likelihood(self._counts, mean) + nuisances.log_density
            information[at] = formulas.conditional_information(rates.slope(value, mean), mean)
        log_density += (self._power - 1) * np.log(size) - np.log(u) / 2
        return Along(u / size, log_density, self._weightings(u, size, information))

    def _at_fixed_nuisances(self, u: Array, nuisances: Array) -> Slices:
        rates = self._yields.rates(nuisances)
        size = self._size(rates.signal)
        moving = np.asarray(rates.signal.any(axis=1))
        if rates.shift is not None:
            moving |= rates.shift.signal_variance.any(axis=1)
        rates, counts = rates.select(moving), self._counts[moving]

        def along(values: Array) -> Along:
            log_likelihood, information = np.empty((2, *values.shape))
            draws = max(8, _BLOCK // (len(values) * len(counts)))
            for start in range(0, values.shape[1], draws):
                block = slice(start, start + draws)
                part, at = rates.select(slice(None), block), values[:, None, block]
                mean = part.expected(at)
                log_likelihood[:, block] = formulas.log_likelihood(counts, mean)
                information[:, block] = formulas.conditional_information(part.slope(at, mean), mean)
            weights = self._weightings(values * size, size, information)
            return Along(values, log_likelihood - np.log(values) / 2, weights)

        return Slices(u / size, nuisances, along)


def _folded(yields: Yields) -> list[int]:
    """The rows of the parameters whose two variations move some yield the same way."""
    names = set()
    for sample in (sample for channel in yields.channels for sample in channel.samples):
        for modifier in sample.modifiers:
            if isinstance(modifier, Morph | Norm):
                nominal = sample.yields if isinstance(modifier, Morph) else 1.0
                if np.any((modifier.down - nominal) * (modifier.up - nominal) > 0):
                    names.add(modifier.nuisance)
    return [row for row, name in enumerate(yields.names) if name in names]
