"""Method 1's normalisation on the user's compact sets, Eqs. (20) and (21) of the paper.

With K(θ) the integral of √I(σ, θ) over the set of some size, the conditional prior is multiplied by
the limit of K(θ₀)/K(θ). The fixed point θ₀ is the priors' means.

If K grows without bound, that limit is also the limit of the ratio of what K gains from one set to
the next (Stolz's theorem). The gains need √I only at the sets' ends, and their ratio settles far
sooner: like 1/size for counts, and like a power of the size even if K grows like a logarithm.
If K stays finite, the sets have no say, and K is the integral over all σ.
"""

import math
import time
from contextlib import suppress

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.general.information import (
    TOYS,
    Derivatives,
    SimulatedJeffreys,
    root_information,
    toy_derivatives,
)
from heprefprior.engines.sampled.general.probe import Probe
from heprefprior.errors import ImproperPosteriorError, InputError

_LOWER, _UPPER = 0, 1
_GROWTH = 4.0  # each set reaches this many times as far as the last
_SETS, _SIMULATED_SETS = 48, 24  # in all, and at θ₀, where that makes 14 decades
_SIZE_STEP, _LARGEST_SIZE = 2 ** (1 / 8), 1e200  # of the search for their sizes
_NEAR_ZERO = 1e-3  # in widths of the likelihood: a lower end that counts as zero
_FEW_TOYS = 8  # enough where each toy holds many events
_NOISY = 0.04  # a scatter of ln K from that few toys, which would bias 1/K
_SMOOTH_STEP, _KINKED_STEP = 0.05, 0.002  # of the differences, in units of 1/√I
# σ√I is the root of the number of events. Rounding in ln L starts to show at 1e7, and rules at 1e9.
_CLEAN_RATE, _LARGEST_RATE = 4e3, 1e4
_CHEAP, _COSTLY = 2e3, 1e5  # random numbers per toy: always worth drawing, and seldom so
_TRIAL_LEVELS = np.linspace(0.15, 0.85, 8)  # of the priors, where the approach to the limit is seen
_SETTLED = 0.003  # a remainder in ln K that is not worth costlier toys
_SLOWEST = 0.8  # a ratio of successive changes past which no limit is in sight
_SHRINKING = 5  # steps by which a nuisance parameter is taken towards zero
_MOST_NODES = 60  # of a finite K, on either side, one e-fold apart


class _OutOfReach(InputError):
    """The information cannot be simulated at some σ."""


def growing_sizes(probe: Probe) -> list[float]:
    """The sizes of sets that grow by equal factors at θ₀, after checking that they fill σ > 0."""

    def ends(size: float) -> tuple[float, float]:
        return probe.likelihood._compact_set(probe.nominal[:, 0], size)

    size, open_below = 1.0, _diverges_at_zero(probe)
    with suppress(InputError):  # a function need not be meant for sizes below 1
        while not open_below and probe.width < ends(size / _GROWTH)[1] < ends(size)[1]:
            size /= _GROWTH
    sizes: list[float] = []
    sets, (low, high) = [(0.0, probe.width / _GROWTH**2)], ends(size)
    while len(sizes) < _SETS:
        further = open_below and 0 < _GROWTH * low <= 1.001 * sets[-1][0]
        if (further or 1.001 * high >= _GROWTH * sets[-1][1]) and (low < high or not open_below):
            sizes.append(size)
            sets.append((low, high))
        size *= _SIZE_STEP
        before, (low, high) = (low, high), ends(size)
        if sizes and (low > before[0] or high < before[1]):
            raise _not_nested(probe, probe.nominal[:, 0], size, before, (low, high))
        if size > _LARGEST_SIZE:
            raise InputError(
                "Likelihood: the upper end of compact_sets must grow without bound, as a power of "
                f"the size does; at size = {size:.0e} the set is ({low:g}, {high:g})"
            )
    if sets[-1][0] > max(_NEAR_ZERO * probe.width, 0.99 * sets[-2][0]):
        raise InputError(
            f"Likelihood: the lower end of compact_sets stays at {low:g}. It must be 0 or fall to "
            "0 as the size grows: the sets normalise the prior, and cannot restrict σ"
        )
    return sizes


def _diverges_at_zero(probe: Probe) -> bool:
    return probe.prior_power < -0.97  # a measured power is good to its second decimal


def _not_nested(probe: Probe, point: Array, size: float, *sets: tuple[float, float]) -> InputError:
    smaller, larger = (f"({low:g}, {high:g})" for low, high in sets)
    return InputError(
        f"Likelihood: compact_sets must be nested and grow, but at {probe.named(point)} the set "
        f"{smaller} is followed by {larger} at size = {size:g}"
    )


class Normalisation:
    """ln K(θ₀)/K(θ) in the limit of large sets, up to a constant."""

    def __init__(self, probe: Probe, sizes: list[float]) -> None:
        self._probe, self._sizes, self._nominal = probe, sizes, probe.nominal[:, 0]
        self._toys, self.cost = TOYS, 0
        """Toys at each σ, and so far."""
        self._work = self._latest = 0.0
        """Random numbers per toy, and σ√I, at the latest σ."""
        trial = SimulatedJeffreys(probe, np.random.default_rng(0))
        values = probe.scale * np.geomspace(0.5, 2, TOYS)
        with np.errstate(all="ignore"):
            self._smooth = trial.pilot(values, np.repeat(probe.nominal, TOYS, 1), Clock(np.inf))
            self._rates: dict[int, list[float]] = {}
            """By end at which K diverges, σ√I at θ₀ for each set. Past the last set that is
            within reach, it goes on as a power of σ."""
            self._reach = _SETS
            self._limit = "no larger set is tried"
            ends = (_LOWER, _UPPER) if _diverges_at_zero(probe) else (_UPPER,)
            cheap = min([self._follow(end) for end in ends])
            if self._rates:
                self._choose_set(cheap)
            else:
                self._toys = TOYS // 2

    def __call__(self, point: Array, seed: int) -> tuple[float, float]:
        """The logarithm at one θ, and the part of it that is extrapolated."""
        if not self._rates:
            return self._whole_integral(point, seed)
        for last in range(self._last, 2, -1):  # this θ may give more events than θ₀ does
            with suppress(_OutOfReach):
                found = self._extrapolated(point, last, seed)
                if self._latest < 2 * _LARGEST_RATE:
                    return found
        return self._extrapolated(point, 2, seed)

    def _rate(
        self, value: float, point: Array, seed: int, guess: float, source: float | None = None
    ) -> float:
        """σ√I, what K gains per e-fold of σ. Half of the toys are made at `source`.

        Toys with the same seed have much the same noise at every σ, so it cancels in the changes.
        """
        goal, column = _SMOOTH_STEP if self._smooth else _KINKED_STEP, point[:, None]
        truths, sources = np.repeat(column, self._toys, 1), (value, source or value)
        for _ in range(10):
            step, started = goal / max(guess, 5), time.process_time()
            bits = np.random.SFC64(seed)
            try:
                rng, likelihood = np.random.Generator(bits), self._probe.likelihood
                toys = toy_derivatives(likelihood, sources, step * value, truths, column, rng)
            except Exception as error:  # far from the data, a user's functions fail in any way
                cause = error.__cause__ or error
                raise _OutOfReach(self._failure(value, point, repr(cause))) from error
            self.cost += self._toys
            # The generator counts its numbers, which unlike a clock gives the same on every run.
            # Only a slow simulator with a generator of its own has to be timed.
            drawn = int(bits.state["state"]["state"][3]) / self._toys
            seconds = (time.process_time() - started) / self._toys
            self._work = 1e7 * seconds if drawn < 100 and seconds > 0.005 else drawn
            rate = value * float(root_information(Derivatives.of(*toys), smooth=self._smooth)[0])
            if not np.isfinite(rate):
                raise _OutOfReach(self._failure(value, point, "log_likelihood is not finite"))
            if goal / 8 < step * max(rate, 5) < 2 * goal:
                break
            guess = rate
        self._latest = max(rate, 1e-300)
        return self._latest

    def _failure(self, value: float, point: Array, cause: str) -> str:
        where = f"σ = {value:g}, {self._probe.named(point)}"
        return f"Likelihood: compact_sets needs simulated data at {where}, which failed: {cause}"

    def _set(self, point: Array, index: int) -> tuple[float, float]:
        low, high = self._probe.likelihood._compact_set(point, self._sizes[index])
        if low == 0 and _diverges_at_zero(self._probe):
            raise InputError(
                f"Likelihood: near zero Jeffreys' prior grows like σ^({self._probe.prior_power:g}),"
                " so it has no integral over compact_sets that start at 0. Give them a lower end "
                "such as 1 / size"
            )
        return low, high

    def _follow(self, end: int) -> int:
        """Follow one end at θ₀ as far as it can be simulated. Returns the last easy set.

        If σ√I keeps falling at the upper end, K converges there, and that end is left out.
        """
        rates: list[float] = []
        works: list[float] = []
        fading = False
        values = [self._set(self._nominal, index)[end] for index in range(_SETS)]
        for index, value in enumerate(values[:_SIMULATED_SETS]):
            try:
                rates.append(self._rate(value, self._nominal, 0, rates[-1] if rates else 1.0))
            except _OutOfReach as error:
                if index < 4 and not fading:
                    raise
                self._limit = f"larger sets cannot be simulated ({error})"
                break
            works.append(self._work)
            fading = end == _UPPER and rates[-1] < max(rates[-7:]) / 2
            if index > 2 and (rates[-1] > _LARGEST_RATE or works[-1] > max(_COSTLY, 30 * works[0])):
                self._limit = "larger sets have too many events to simulate"
                break
            if fading and max(rates[-2:]) < 1e-4 * max(rates):  # one low value may be a dip
                break
        if fading:
            return _SETS
        reach = len(rates) - 1
        self._reach, logs = min(self._reach, reach), np.log(values)
        power = np.log(rates[-1] / rates[-2]) / ((logs[reach] - logs[reach - 1]) or 1)
        beyond = rates[-1] * np.exp(power * (logs[reach + 1 :] - logs[reach]))
        self._rates[end] = [*rates, *beyond]
        cheap = np.less(works, max(_CHEAP, 2 * works[0])) & np.less(rates, _CLEAN_RATE)
        return max(int(cheap.sum()) - 1, 3)

    def _log_gain(self, point: Array, index: int, seed: int) -> float:
        """ln of what K gains on the way to a set, over what it gains at θ₀."""
        gains = []
        for at in (point, self._nominal):
            inner, outer = self._set(at, index - 1), self._set(at, index)
            if not (outer[0] <= inner[0] and 0 < inner[1] < outer[1]):
                raise _not_nested(self._probe, at, self._sizes[index], inner, outer)
            gain = 0.0
            for end, rates in self._rates.items():
                rate = rates[index]
                if at is point:
                    rate = self._rate(outer[end], point, seed, rate)
                gain += rate * abs(np.log(outer[end] / inner[end]))
            gains.append(gain)
        if not min(gains) > 1e-200:
            raise _OutOfReach(self._failure(outer[1], point, "the set gains no information"))
        return float(np.log(gains[0] / gains[1]))

    def _choose_set(self, last: int) -> None:
        """Settle on the largest set to use, and on how quickly the ratios approach their limit."""
        reach, last, self._toys = self._reach, min(last, self._reach), _FEW_TOYS
        levels = np.tile(_TRIAL_LEVELS, (self._nominal.size, 1))
        points = self._probe.prior.quantiles(np.random.default_rng(0).permuted(levels, axis=1)).T
        while True:
            indices = range(max(last - 3, 1), last + 1)
            try:  # twice, with other toys, to tell changes from noise
                twice = enumerate([*points, *points], start=1)
                gains = [self._log_gain(at, i, seed) for seed, at in twice for i in indices]
            except _OutOfReach:
                if self._toys == TOYS and last == 3:
                    raise
                reach = last = last - (self._toys == TOYS)  # few toys may be to blame
                self._toys = TOYS
                continue
            logs = np.reshape(gains, (2, len(points), len(indices)))
            if self._toys < TOYS and np.std((logs[0] - logs[1])[:, -1]) > _NOISY:
                self._toys = TOYS
                continue
            steps = np.diff(logs)
            changes, noise = (np.std(steps[0] + sign * steps[1], axis=0) / 2 for sign in (1, -1))
            seen = changes[-2:].max() > max(3 * noise[-2:].max(), _SETTLED / 10)
            ratios = changes[1:] / (changes[:-1] + 1e-300) if seen else np.array([1 / _GROWTH])
            ratio = min(float(ratios[-1]), _SLOWEST)
            self._last, self._to_come = last, ratio / (1 - ratio)
            settling = ratios.max() < _SLOWEST
            if last == reach or (settling and seen * changes[-1] * self._to_come < _SETTLED):
                break
            last += 1
        if not settling and changes[-2:].max() > _SETTLED:
            raise InputError(
                "Likelihood: the normalisation on compact_sets has no limit in sight. Up to size = "
                f"{self._sizes[last]:g}, ln K(θ)/K(θ₀) still changes by {changes[-2:].max():.2g} "
                f"from one set to the next, and {self._limit}. Choose sets whose ends depend on "
                "the nuisance parameters in the same way at every size"
            )

    def _extrapolated(self, point: Array, last: int, seed: int) -> tuple[float, float]:
        """The changes that are still to come are summed as a geometric series.

        With a tiny efficiency a set holds few events and is far from the limit. Larger sets then
        follow, up to as much information as θ₀ has.
        """
        inner, outer = (self._log_gain(point, index, seed) for index in (last - 1, last))
        enough = max(rates[last] for rates in self._rates.values()) / 2
        with suppress(_OutOfReach):
            for index in range(last + 1, _SETS):
                if abs(outer - inner) < _SETTLED or self._latest > enough:
                    break
                inner, outer = outer, self._log_gain(point, index, seed)
        remainder = (outer - inner) * self._to_come
        return -outer - remainder, -remainder

    def _whole_integral(self, point: Array, seed: int) -> tuple[float, float]:
        """A finite K, by the trapezoid rule in ln σ. A random offset leaves the rule no bias.

        Where the information fades, it is in rare toys. Those come from the last σ with σ√I ≥ 1.
        """
        start = self._probe.width * np.exp(-np.random.default_rng(seed).random())
        total, tails = self._rate(start, point, seed, 1.0), 0.0
        first = total
        for direction in (1, -1):
            rates, source, plenty = [first], start, min(first, 1)
            with suppress(_OutOfReach):
                for node in range(1, _MOST_NODES):
                    value = start * np.exp(direction * node)
                    partner = source if rates[-1] < 2 else value
                    rates.append(self._rate(value, point, seed + node, rates[-1], partner))
                    total += rates[-1]
                    if rates[-1] >= plenty:
                        source, plenty = value, min(rates[-1], 1)
                    if rates[-1] <= rates[-2] < 0.01 * total:
                        break
            ratio = min(rates[-1] / rates[max(len(rates) - 2, 0)], 0.95)
            tails += rates[-1] * ratio / (1 - ratio)
        return -float(np.log(total + tails)), -float(np.log1p(tails / total))

    def growth(self, rows: set[int]) -> float:
        """q, where the factor grows like θ^(−q) as these parameters vanish together.

        It is taken as near to zero as the limit is known, and is rounded up by what is not.
        """
        point = self._nominal.copy()
        found: list[tuple[float, float]] = []
        with np.errstate(all="ignore"), suppress(_OutOfReach):
            for _ in range(_SHRINKING + 1):
                own = self._extrapolated(point, self._last, 0) if self._rates else self(point, 0)
                if len(found) > 1 and abs(own[1]) > 0.01:
                    break
                found.append(own)
                if self._work > _GROWTH * _COSTLY and len(found) > 1:
                    break
                point[list(rows)] /= _GROWTH
        if len(found) < 2:
            return 0.0
        return round(float(found[-1][0] - found[-2][0] + abs(found[-1][1])) / math.log(_GROWTH), 2)

    def require_integrable(self, *, posterior: bool) -> None:
        """Refuse a factor that outgrows the prior of a nuisance parameter near its zero."""
        probe = self._probe
        for row in sorted(probe.vanishing):
            if (growth := self.growth({row})) <= 0:
                continue
            power = probe.prior.power_at_zero[row] - growth
            with np.errstate(all="ignore"), suppress(_OutOfReach):
                for sign, depth in ((1, 1e-4), (-1, 1e-5)):
                    point = self._nominal.copy()
                    point[row] *= depth
                    power += sign * self._log_weight(point, posterior=posterior) / np.log(10)
                if power < 0.01:
                    raise ImproperPosteriorError(
                        f"the {'posterior' if posterior else 'marginal prior'} of Method 1 does "
                        "not exist with these compact_sets: their normalisation grows like the "
                        f"power −{growth:g} of {probe.names[row]!r} near its zero. Use other "
                        "sets, or a prior that vanishes faster there"
                    )

    def _log_weight(self, point: Array, *, posterior: bool) -> float:
        """Roughly, ln of √I at one θ or, for the posterior, of the integral of L√I over σ."""
        if not posterior:
            return float(np.log(self._rate(self._probe.scale, point, 0, 1.0)))
        best, height = self._probe.peak(point[:, None], zooms=9)
        rate = self._rate(max(best, _NEAR_ZERO * self._probe.width), point, 0, 1.0)
        return height + float(np.log(min(rate, 1)))  # the peak is no wider than σ or 1/√I
