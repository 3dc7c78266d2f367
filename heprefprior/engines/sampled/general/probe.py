"""What can be learnt of a user's likelihood by evaluating it: its units, its two ends, and whether
it is smooth in σ, has kinks, or has no Fisher information at all."""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, partial
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from heprefprior._types import Array
from heprefprior.engines.sampled.tails import Decay
from heprefprior.errors import ImproperPosteriorError, InputError
from heprefprior.model.compiled.coordinates import JointPrior
from heprefprior.model.likelihood import Likelihood

MAX_NUISANCES = 50
"""The gradient is numerical, so the cost grows with the square of their number."""

_SEARCH = np.geomspace(1e-18, 1e18, 361)
_SHIFTS = 1.024 ** (np.arange(1000) * 0.618034 % 1)  # they fill the steps of a finer search evenly
_FAR = 1e8
_NEAR_ZERO = 10.0 ** -np.arange(14)  # in widths of the likelihood
_TOYS = 16  # at each of those values
_MARGIN = 2  # the lowest values have no toys below them, which distorts their distances
_ABOVE_ROUNDING = 1e3  # so that a power is good to its second decimal
Regularity: TypeAlias = Literal["smooth", "kinked", "irregular"]

_ROUGHNESS_TOYS = 12
_OFFSETS = np.geomspace(1e-7, 4.0, 160)  # in ln σ, to either side of the toys' σ
_ZOOMS, _POINTS = 4, 97  # three cells become 96, so each zoom is by 32
# Over the last zoom, (Δ√L)²/Δσ falls by 32 if it adds up to an information, and else does not fall.
_FALL = 4.0
_LEAST_JUMP = 0.01  # of the largest √L. Single precision makes smaller steps
_LEAST_KINK = 1e-3  # relative change of the slope
_NEGLIGIBLE = 50.0  # e-folds below its maximum, where a likelihood may underflow to zero
_PLACES = 3  # a flaw that does not move with the data is a bound or a kink of the parametrisation


class Probe:
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        nuisances = likelihood._nuisances()
        if len(nuisances) > MAX_NUISANCES:
            raise InputError(
                f"the likelihood has {len(nuisances)} nuisance parameters; "
                f"the limit is {MAX_NUISANCES}"
            )
        self.names = tuple(nuisance.name for nuisance in nuisances)
        self.prior = JointPrior(nuisances)
        self.start = self.prior.start(np.array([nuisance.centre for nuisance in nuisances]))
        self.nominal = self.prior.transform(self.start).values
        self.vanishing = {
            row
            for row in range(self.prior.size)
            if self.prior.mean[row] > 0 and self.prior.power_at_zero[row] < np.inf
        }
        """The positive parameters whose priors reach zero."""

        self.best, height = self.peak(self.nominal)
        for shift in _SHIFTS if np.isinf(height) else ():  # two endpoints leave a narrow range
            values = np.geomspace(_SEARCH[0] * shift, _SEARCH[-1] * shift, 10 * _SEARCH.size)
            if np.isfinite(self._at_nominal(likelihood.observed, values)).any():
                self.best, height = self.peak(self.nominal, values=values)
                break
        if not np.isfinite(height):
            raise InputError(
                "Likelihood: with the nuisance parameters at their prior means, log_likelihood of "
                "the observed data is not finite at any σ from 1e-18 to 1e18. If it is only within "
                "a part in 10⁴ of some value, measure the parameter from a nearer origin"
            )
        fallen = self._at_nominal(likelihood.observed, self.best + _SEARCH) < height - 1
        if not fallen[-1]:
            raise ImproperPosteriorError(
                "the posterior is improper: the likelihood does not fall at large σ"
            )
        self.width = float(_SEARCH[np.argmax(fallen)])
        """How far above its best value σ lowers ln L by 1, at the nominal nuisance parameters."""
        self.scale = self.best + self.width

    def named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, point.tolist(), strict=True))

    def peak(self, point: Array, zooms: int = 4, values: Array = _SEARCH) -> tuple[float, float]:
        """The best σ and its ln L, at nuisance parameters of the shape (parameters, 1)."""
        for _ in range(zooms):
            heights = self._at(self.likelihood.observed, values, point)
            peak = int(np.argmax(heights))
            best = float(values[peak])
            values = np.geomspace(
                values[max(peak - 1, 0)], values[min(peak + 1, values.size - 1)], 41
            )
        return best, float(heights[peak])

    def _at_nominal(self, data: object, values: Array) -> Array:
        return self._at(data, values, self.nominal)

    def _at(self, data: object, values: Array, point: Array) -> Array:
        with np.errstate(all="ignore"):
            heights = self.likelihood._evaluate(data, values, np.repeat(point, values.size, 1))
        return np.where(np.isfinite(heights), heights, -np.inf)

    def observed(self, value: Array, nuisances: Array) -> Array:
        """ln L of the observed data. NaN is an error, except at points that no prior would draw."""
        heights = self.likelihood._evaluate(self.likelihood.observed, value, nuisances)
        broken = np.isnan(heights)
        if broken.any():
            pulls = np.abs(nuisances - self.prior.mean[:, None]) / self.prior.std[:, None]
            broken &= (pulls < 3).all(axis=0) & (nuisances != 0).all(axis=0)
            broken &= (value > 1e-6 * self.width) & (value < self.best + 3 * self.width)
        if broken.any():
            at = int(np.argmax(broken))
            point = self.named(nuisances[:, at])
            raise InputError(
                f"Likelihood: log_likelihood is NaN at σ = {value[at]:g}, {point}. "
                "Return -inf where the likelihood is zero"
            )
        return heights

    def power_at_zero(self, *, reference: bool) -> float:
        """p, where cdf ∝ σ^p near zero: 1, plus the powers of the likelihood and of the prior."""
        heights = self._at_nominal(self.likelihood.observed, self.width * _NEAR_ZERO[:-3:-1])
        rise = (heights[1] - heights[0]) / np.log(10) if np.isfinite(heights).all() else 0.0
        power = 1 + max(round(float(rise), 2), 0) + (self.prior_power if reference else 0)
        if power <= 0:
            raise ImproperPosteriorError(
                "the posterior is improper: near zero the reference prior grows like "
                f"σ^({self.prior_power:g}), and the likelihood does not fall enough"
            )
        return power

    @cached_property
    def prior_power(self) -> float:
        """p, where √I ∝ σ^p near zero.

        The squared Hellinger distance between σ and σ/10 is then proportional to σ²·I. It is taken
        at the least σ that rounding allows, from one pool of toys with importance weights.
        """
        values, nominal = self.width * _NEAR_ZERO, self.nominal[:, 0]
        toys = (
            self.likelihood._toy(value, nominal, np.random.default_rng(seed))
            for value in values.tolist()
            for seed in range(_TOYS)
        )
        heights = np.array([self._at_nominal(toy, values) for toy in toys])
        heights = heights[np.isfinite(heights).any(axis=1)]
        if not heights.size:
            return 0.0
        roots = np.sqrt(special.softmax(heights, axis=1))
        distances = (np.diff(roots, axis=1) ** 2).mean(axis=0)[:-_MARGIN]
        rounding = np.spacing(1 + np.median(np.abs(heights.max(axis=1))))
        resolved = distances[distances > (_ABOVE_ROUNDING * rounding) ** 2]
        if resolved.size < 2:
            return 0.0
        return round(float(np.log10(resolved[-2] / resolved[-1])) / 2 - 1, 2)

    def decay(self, growth: Callable[[set[int]], float] = lambda rows: 0.0) -> Decay:
        """The cheapest set of parameters found whose vanishing makes up for a huge σ.

        `growth` gives the power of σ with which a factor in those parameters grows meanwhile.
        """

        def compensates(rows: set[int]) -> bool:
            """Whether ln L settles on a finite value as σ grows and these parameters shrink."""
            far = np.array([_FAR, _FAR**2])
            nuisances = np.repeat(self.nominal, 2, 1)
            nuisances[list(rows)] /= far
            with np.errstate(all="ignore"):
                heights = self.likelihood._evaluate(
                    self.likelihood.observed, self.scale * far, nuisances
                )
                return bool(abs(heights[1] - heights[0]) < 0.1)

        prices, positive = self.prior.power_at_zero, self.vanishing
        options = [{row} for row in positive if compensates({row})]
        # Several efficiencies must vanish together: all that can, less those that need not.
        needed = set(positive)
        for row in sorted(positive, key=lambda row: -prices[row]):
            if compensates(needed - {row}):
                needed.remove(row)
        if compensates(needed):
            options.append(needed)
        decays = [
            Decay(
                float(prices[list(rows)].sum()) - growth(rows),
                tuple(self.names[row] for row in sorted(rows)),
            )
            for rows in options
            if rows
        ]
        return min([Decay(self._own_decay(), ()), *decays], key=lambda decay: decay.index)

    def _own_decay(self) -> float:
        """A, if the likelihood falls like σ^(−A) at fixed nuisance parameters."""
        heights = self._at_nominal(self.likelihood.observed, self.scale * _FAR ** np.arange(1, 4))
        with np.errstate(invalid="ignore"):
            near, far = -np.diff(heights) / np.log(_FAR)
            return round(float(far), 4) if abs(near - far) < 0.01 else np.inf


def regularity(
    probe: Probe, averaged: Callable[[object, Array], Array] | None = None
) -> Regularity:
    """Of simulated data sets' ln L at the nominal nuisance parameters, or `averaged` over them."""
    rng, places = np.random.default_rng(0), defaultdict(set)
    for value in (probe.scale, probe.scale - probe.width / 2):
        for _ in range(_ROUGHNESS_TOYS // 2):
            toy = probe.likelihood._toy(value, probe.nominal[:, 0], rng)
            with np.errstate(all="ignore"):
                kind, place = _roughest(partial(averaged or probe._at_nominal, toy), value)
            places[kind].add(float(f"{place / probe.width:.2e}"))
    if len(places["irregular"]) >= _PLACES:
        return "irregular"
    return "kinked" if len(places["irregular"] | places["kinked"]) >= _PLACES else "smooth"


def mismatch(symptom: str) -> InputError:
    """The error for a `simulate` and a `log_likelihood` that do not belong together."""
    return InputError(f"Likelihood: {symptom}. The two functions must describe the same model")


def not_finite(value: float) -> InputError:
    symptom = f"is not finite at or near σ = {value:g} for data that simulate made there"
    return mismatch(f"log_likelihood {symptom}")


def require_information(probe: Probe) -> None:
    """Refuse a likelihood to which Jeffreys' rule does not apply."""
    if regularity(probe) == "irregular":
        raise InputError(
            f"Likelihood: Jeffreys' rule, and with it Methods 1 and 2, does not apply: the "
            f"likelihood jumps or ends at a value of {probe.likelihood.name} that depends on the "
            'data, so it has no Fisher information. Use method="constructive"'
        )


def _roughest(log_likelihood: Callable[[Array], Array], value: float) -> tuple[Regularity, float]:
    """Zoom in on the largest third difference of √L: what is there, and how far from `value`."""
    values = value * np.exp(np.concatenate([-_OFFSETS[::-1], _OFFSETS]))
    heights = log_likelihood(values)
    if not np.isfinite(top := heights.max()):
        return "smooth", 0.0
    ends = np.flatnonzero(np.isinf(heights[:-1]) != np.isinf(heights[1:]))
    ends = ends[np.maximum(heights[ends], heights[ends + 1]) > top - _NEGLIGIBLE]
    end, information = values[ends[:1]], []
    for _ in range(_ZOOMS):
        at = int(np.argmax(np.abs(np.diff(np.exp((heights - top) / 2), 3))))
        values = np.linspace(values[at], values[at + 3], _POINTS)
        heights = log_likelihood(values)
        top = max(top, heights.max())
        steps = np.diff(np.exp((heights - top) / 2))
        information.append((steps**2).max() / (values[-1] - values[0]))
    step, place = np.abs(steps).max(), float(values[0] - value)
    large = step > _LEAST_JUMP or (step > 0 and np.isinf(heights).any())
    if large and _FALL * information[-1] > information[-2]:
        return "irregular", place
    rounding = np.spacing(1 + abs(top)) + step * np.spacing(value) / (values[-1] - values[0])
    if np.abs(np.diff(steps, 2)).max() > max(_LEAST_KINK * step, 1e4 * rounding):
        return "kinked", place
    return ("kinked", float(end[0] - value)) if end.size else ("smooth", 0.0)
