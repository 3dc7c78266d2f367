"""How a binned model's marginal likelihood falls as σ, or a free factor, grows.

At large σ the likelihood survives only where every signal yield is of order 1/σ. A parameter with
P(θ < x) ∝ x^α that multiplies some signal can bring that about at a price of σ^(−α). So can terms
that are added to a yield and take it through zero, with α = 1. The cheapest way to lose all signal
costs σ^(−A), which is how the marginal likelihood falls.

Nearly every published likelihood has such a region somewhere, 58 standard deviations out for a
luminosity. So a region is weighed, by its prior and by the data, and counts only if it could move
a quantile by a fraction of its error.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from heprefprior._checks import listed
from heprefprior._types import Array, Mask, Method
from heprefprior.engines.formulas import log_likelihood
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.density import KernelJoint
from heprefprior.engines.sampled.chain.run import Run
from heprefprior.engines.sampled.tails import Decay
from heprefprior.errors import ImproperPosteriorError
from heprefprior.model.channel import Channel, Sample
from heprefprior.model.modifiers import BinFactor, BinShift, Factor, Formula, Morph, Nuisance
from heprefprior.model.priors import Gamma, LogNormal, Normal, TruncatedNormal

_TOKEN_BOUND = 1e-6  # a lower bound below this is a stand-in for zero, like pyhf's 1e-10
_HORIZON = 1e10  # σ is followed to this many times its usual size, where that bound would end it
# The probability that may be ignored, over the precision. It is about half the error of the cdf
# at the 99% quantile.
_IGNORED = 0.02
_FARTHEST_PULL = 12.0  # no data that a model describes at all make up for a prior this small
_VANISHED = 1e-3
_MOST_REGIONS = 20

Need: TypeAlias = dict[Hashable, float]
"""The ways to lose one yield, each with the power that it has there."""
_FAR = np.array([1e4, 1e6])
_VALUES = np.geomspace(1e-3, 1e4, 100)  # of σ, in units of the sensitivity
# No bound that floats can hold would give a plateau this far below the centre any probability.
_OUT_OF_REACH = 750.0


class _Crossing(NamedTuple):
    """The surface on which added terms take a signal to zero. Yields in proportion share it."""

    terms: tuple[tuple[str, float, float], ...]
    """Each parameter, with the yield's relative change per unit below zero and above."""
    clipped: bool
    """Whether the signal has no effect beyond it. If not, the mean turns negative."""


class SignalLoss:
    """The regions in which a model loses its signal."""

    def __init__(
        self,
        compiled: Compiled,
        counts: Array,
        joint: KernelJoint,
        run: Run,
        chosen: Mask | None = None,
    ) -> None:
        """Of several parameters of interest, the `chosen` ones grow together."""
        self._chosen = np.ones(1, bool) if chosen is None else chosen
        yields = compiled.yields
        degrees = dict(zip(yields.components, (yields.powers @ self._chosen).tolist(), strict=True))
        self._compiled, self._counts, self._joint, self._run = compiled, counts, joint, run
        self._named = {nuisance.name: nuisance for nuisance in compiled.yields.layout.named}

        def grows(channel: Channel, sample: Sample, index: int) -> int:
            prior = channel.component_priors.get(sample.scaling, channel.signal_prior)
            absent = sample.role != "signal" or (prior and not prior.mean[index])
            return 0 if absent else int(degrees[sample.scaling])

        self._needs, self._price = _needs(compiled, counts, grows, self._named)
        self._crossing_point = cache(partial(_crossing_point, nuisances=self._named))
        self._power_laws: dict[bool, Decay] = {}

    def decay(self, method: Method, *, with_data: bool = True) -> Decay:
        """That of the cheapest region which matters to this method. The data need a run."""
        if with_data not in self._power_laws:
            self._power_laws[with_data] = self._power_law(with_data)
        decay = self._power_laws[with_data]
        clipped = [[w for w in n if isinstance(w, _Crossing) and w.clipped] for n in self._needs]
        if clipped and all(clipped):
            surfaces: list[Hashable] = list(dict.fromkeys(ways[0] for ways in clipped))
            # A reference prior falls like 1/σ, so each e-fold of a plateau holds the same.
            if self._matters(surfaces, 0.0 if method == "flat" else 1.0, with_data, plateau=True):
                return Decay(min(decay.index, 1.0), _names(surfaces), plateau=True)
        return decay

    def _power_law(self, with_data: bool) -> Decay:
        needs = self._needs
        for _ in range(_MOST_REGIONS):
            index, ways = _cheapest(needs, self._price)
            weighed = [way for way in ways if not self._strict(way)]
            if not weighed or self._matters(ways, index, with_data):
                break
            # If no single one of them is to blame, they are too unlikely together.
            alone = (
                way for way in weighed[:_MOST_REGIONS] if not self._matters([way], index, with_data)
            )
            blamed = set(alone) or set(weighed)
            needs = [{w: p for w, p in need.items() if w not in blamed} for need in needs]
        named = [self._named[way] for way in ways if isinstance(way, str) and way in self._named]
        return Decay(index, _names(ways), bound=max([0.0, *(n.bounds[0] for n in named)]))

    def _strict(self, way: Hashable) -> bool:
        """The user chose per-bin priors and truncated normals, and they mean what they say."""
        if not isinstance(way, str):
            return False
        return way not in self._named or isinstance(self._named[way].prior, TruncatedNormal)

    def _matters(
        self, ways: list[Hashable], index: float, with_data: bool, *, plateau: bool = False
    ) -> bool:
        """Whether the region holds more than may be ignored, between here and the horizon."""
        crossings = [way for way in ways if isinstance(way, _Crossing)]
        point = self._crossing_point(tuple(crossings))
        if point is None:
            return False
        factors = [self._named[w] for w in ways if isinstance(w, str) and not self._strict(w)]
        pulls = np.array([*point.values(), *map(_pull_at_zero, factors)])
        if pulls @ pulls > _FARTHEST_PULL**2:
            return False
        # Just short of the surface, or just past it for a plateau.
        values = {name: pull * (1.02 if plateau else 0.99) for name, pull in point.items()}
        log_weight = (
            self._log_bayes_factor(values, [n.name for n in factors], plateau) if with_data else 0.0
        )
        growth = np.log(_HORIZON) * _HORIZON ** max(1 - index, 0)
        return bool(
            log_weight - pulls @ pulls / 2 > np.log(_IGNORED * self._run.precision / growth)
        )

    def _log_bayes_factor(
        self, values: dict[str, float], factors: list[str], plateau: bool
    ) -> float:
        """How the data favour the region, from the particles with its parameters moved there."""
        compiled, joint, counts = self._compiled, self._joint, self._counts[:, None]
        heights, nuisances = self._run.start(joint).heights
        value = heights.values if len(heights.values) else np.exp(heights.log_value)[None]
        moved, rows, chosen = nuisances.copy(), compiled.yields.layout.inputs, self._chosen[:, None]
        for name, setting in values.items():
            moved[rows[name]] = setting
        moved[[rows[name] for name in factors]] *= _VANISHED**2
        before = log_likelihood(counts, compiled.rates(nuisances).expected(value))
        with np.errstate(all="ignore"):
            same_signal = value * joint.size(nuisances) / joint.size(moved)
            rates = compiled.rates(moved)
            far = np.where(chosen, np.abs(value).mean(axis=1)[:, None] * _HORIZON, value)
            tried = [far] if plateau else [same_signal, np.where(chosen, 0.0, value)]
            after = np.array([log_likelihood(counts, rates.expected(at)) for at in tried])
            ratios = np.nan_to_num(after - before, nan=-np.inf, neginf=-np.inf)
            return float(special.logsumexp(ratios, axis=1).max() - np.log(value.shape[1]))


def factor_decay(compiled: Compiled, counts: Array, name: str) -> Decay:
    """The decay in a free factor, which only other factors can make up for."""

    def grows(channel: Channel, sample: Sample, index: int) -> bool:
        return any(isinstance(m, Factor) and m.nuisance == name for m in sample.modifiers)

    needs, price = _needs(compiled, counts, grows, None)
    index, ways = _cheapest([{w: p for w, p in n.items() if w != name} for n in needs], price)
    return Decay(index, _names(ways))


def _needs(
    compiled: Compiled,
    counts: Array,
    grows: Callable[[Channel, Sample, int], int],
    adding: dict[str, Nuisance] | None,
) -> tuple[list[Need], dict[Hashable, float]]:
    """A need for each yield that grows, and the price of each way.

    `grows` gives the power with which a yield grows, or 0. `adding` are the parameters whose
    added terms may take a signal through zero.
    """
    yields = compiled.yields
    price: dict[Hashable, float] = dict(
        zip(yields.names, compiled.prior.power_at_zero, strict=True)
    )
    farthest = _FARTHEST_PULL if adding else 5.0  # a free factor's regions are not weighed
    price |= {n.name: _power_at_zero(n, farthest) for n in yields.layout.named}
    priors = dict(
        zip(yields.layout.prior_totals.tolist(), yields.names[yields.named :], strict=True)
    )
    needs: list[Need] = []
    for channel, span in zip(yields.channels, compiled.model._spans, strict=True):
        common = {sample: _sample_factors(sample) for sample in channel.samples}
        filled = {sample: _filled(sample) for sample in channel.samples}
        for index in range(channel.size):
            present = [sample for sample in channel.samples if filled[sample][index]]
            factors = {
                s: common[s] | dict.fromkeys(_in_bin(s, BinFactor, index), 1.0) for s in present
            }
            growing = [sample for sample in present if grows(channel, sample, index)]
            floored = yields.tables.floors[span.start + index] > -np.inf
            crossings = _crossings(channel, growing, index, adding, floored) if adding else {}
            for sample in growing:
                ways = factors[sample]
                if len(growing) == len(present) or sample.role == "signal":
                    signal = sample.role == "signal"
                    total = 1 + yields.components.index(sample.scaling) if signal else 0
                    ways = ways | {priors.get(span.start + index + yields.size * total): 1.0}
                if crossing := crossings.get(sample):
                    ways, price[crossing] = ways | {crossing: 1.0}, 1.0
                degree = grows(channel, sample, index)
                needs.append(
                    {w: p / degree for w, p in ways.items() if price.get(w, np.inf) < np.inf}
                )
                if not needs[-1]:
                    return needs[-1:], price
            if present and not growing:  # data here resist a factor that would remove everything
                for way in set.intersection(*map(set, factors.values())) & price.keys():
                    price[way] += counts[span.start + index] * min(f[way] for f in factors.values())
    return list({frozenset(need.items()): need for need in needs}.values()), price


def _filled(sample: Sample) -> Array:
    sides = [side for m in sample.modifiers if isinstance(m, Morph) for side in (m.down, m.up)]
    return np.asarray(np.any([sample.yields, *sides], axis=0))


def _sample_factors(sample: Sample) -> Need:
    """The parameters that take the whole sample to zero with them."""
    powers: Need = {}
    for modifier in sample.modifiers:
        if isinstance(modifier, Factor):
            powers[modifier.nuisance] = powers.get(modifier.nuisance, 0) + 1
        elif isinstance(modifier, Formula):
            alone = np.eye(len(modifier.nuisances), dtype=bool)
            with np.errstate(all="ignore"):
                near, far = (modifier.function(*np.where(alone, x, 0.7)) for x in (1e-12, 1e-13))
                orders = np.round(np.log10(np.abs(near / far)), 3)
            for name, order in zip(modifier.nuisances, orders, strict=True):
                if 0 < order < np.inf:
                    powers[name] = powers.get(name, 0) + float(order)
    return powers


def _in_bin(sample: Sample, kind: type[BinFactor | BinShift], index: int) -> list[str]:
    names = (m.nuisances[index] for m in sample.modifiers if isinstance(m, kind))
    return [name for name in names if name is not None]


def _crossings(
    channel: Channel, signals: list[Sample], index: int, varying: dict[str, Nuisance], floored: bool
) -> dict[Sample, _Crossing | None]:
    """Where one bin loses its signal: each sample with a floor of its own, and the rest's sums."""
    alone = [sample for sample in signals if sample.morphing == "clipped"]
    found = {sample: _crossing([sample], index, None, varying, True) for sample in alone}
    pull = channel.total_shift[index] if channel.total_shift else None
    for scaling in {sample.scaling for sample in signals}:
        rest = [sample for sample in signals if sample not in alone and sample.scaling == scaling]
        meant = any(sample.interference for sample in rest)
        clipped = not meant and (floored or ("signal", scaling) in channel.bin_priors())
        found |= dict.fromkeys(rest, _crossing(rest, index, pull, varying, clipped))
    return found


def _crossing(
    samples: list[Sample], index: int, pull: str | None, varying: dict[str, Nuisance], clipped: bool
) -> _Crossing | None:
    total = sum(sample.yields[index] for sample in samples)
    if not (total > 0 or (total < 0 and samples[0].interference)):
        return None
    changes: dict[str | None, Array] = {}
    changes[pull] = np.sqrt(sum(sample.variances[index] for sample in samples)) * np.array([-1, 1])
    for sample in samples:
        for name in _in_bin(sample, BinShift, index):
            changes[name] = np.sqrt(sample.variances[index]) * np.array([-1, 1])
        for m in sample.modifiers if sample.morphing in ("additive", "clipped") else ():
            if isinstance(m, Morph):
                change = m.scale * (np.array([m.down[index], m.up[index]]) - sample.yields[index])
                changes[m.nuisance] = changes.get(m.nuisance, 0) + change
    relative = {
        name: np.round(c / total, 6).tolist() for name, c in changes.items() if name in varying
    }
    terms = sorted((str(name), down, up) for name, (down, up) in relative.items() if down or up)
    steepness = np.sqrt(sum(min(down, up, 0.0) ** 2 for _, down, up in terms))
    return _Crossing(tuple(terms), clipped) if steepness * _FARTHEST_PULL > 1 else None


def _crossing_point(
    crossings: tuple[_Crossing, ...], nuisances: dict[str, Nuisance]
) -> dict[str, float] | None:
    """The likeliest point within the bounds at which all hold, if there is one."""
    if not crossings:
        return {}
    from scipy.optimize import least_squares

    names = _names(crossings)
    columns = {name: column for column, name in enumerate(names)}
    changes = np.zeros((2, len(crossings), len(names)))
    for row, crossing in enumerate(crossings):
        for name, down, up in crossing.terms:
            changes[:, row, columns[name]] += down, up
    least = np.array([0.0 if crossing.clipped else -np.inf for crossing in crossings])
    low, high = np.array([nuisances[name].bounds for name in names]).T

    def relative(point: Array) -> Array:
        return np.asarray(
            np.maximum(
                1 + changes[0] @ np.maximum(-point, 0) + changes[1] @ np.maximum(point, 0), least
            )
        )

    def residuals(point: Array) -> Array:
        return np.append(relative(point), _VANISHED * point)

    def jacobian(point: Array) -> Array:
        slopes = np.where(point < 0, -changes[0], changes[1]) * (relative(point) > least)[:, None]
        return np.vstack([slopes, _VANISHED * np.eye(point.size)])

    falling = np.where(changes[0].sum(axis=0) < changes[1].sum(axis=0), -0.1, 0.1)
    found = []
    for start in (falling, -falling):
        point = least_squares(
            residuals,
            np.clip(start, low, high),
            jacobian,
            bounds=(low, high),
            max_nfev=60,
        ).x
        if np.abs(relative(point)).max() < _VANISHED:
            found.append(point)
    return dict(zip(names, min(found, key=np.linalg.norm).tolist(), strict=True)) if found else None


def _pull_at_zero(nuisance: Nuisance) -> float:
    """How many widths zero lies from a normal prior's centre. Other priors have it in their α."""
    prior = nuisance.prior
    return prior.loc / (prior.scale_below or prior.scale) if isinstance(prior, Normal) else 0.0


def _power_at_zero(nuisance: Nuisance, farthest: float) -> float:
    """α for a factor. A token bound hides that it can vanish, and counts as a bound of zero."""
    (low, high), prior = nuisance.bounds, nuisance.prior
    if not low < _TOKEN_BOUND < high or isinstance(prior, LogNormal):
        return np.inf
    if isinstance(prior, Gamma):
        return float(prior.shape)
    return 1.0 if abs(_pull_at_zero(nuisance)) < farthest else np.inf


def _cheapest(needs: list[Need], price: dict[Hashable, float]) -> tuple[float, list[Hashable]]:
    """Minimise Σ α·x, where θ = σ^(−x), so that in each need Σ power·x is at least 1."""
    if not (needs and all(needs)):
        return np.inf, []
    columns = {way: k for k, way in enumerate(dict.fromkeys(w for n in needs for w in n))}
    prices = np.array([price[way] for way in columns])
    entries = [(row, columns[w], p) for row, need in enumerate(needs) for w, p in need.items()]
    rows, ways, powers = map(np.array, zip(*entries, strict=True))
    if len(entries) == len(needs):
        use = np.zeros(len(columns))
        np.maximum.at(use, ways, 1 / powers)
    else:
        from scipy.optimize import linprog
        from scipy.sparse import coo_array

        matrix: Any = coo_array((-powers, (rows, ways)))
        use = np.asarray(linprog(np.minimum(prices, 1e6), A_ub=matrix, b_ub=-np.ones(len(needs))).x)
    return round(float(prices @ use), 9), [way for way, k in columns.items() if use[k] > 1e-9]


def _names(ways: Iterable[Hashable]) -> tuple[str, ...]:
    groups = ([t[0] for t in way.terms] if isinstance(way, _Crossing) else [way] for way in ways)
    return tuple(sorted({str(name) for group in groups for name in group}))


def check_free_factors(compiled: Compiled, counts: Array, *, cross_section: bool = True) -> None:
    """Raise an error if unbounded free factors can grow without the data noticing.

    `cross_section` says whether σ varies too.
    """
    yields = compiled.yields
    names = [name for name, free in zip(yields.names, compiled.prior.improper, strict=True) if free]
    if not names:
        return
    # Each sample's yield as powers of σ and the factors: dependent columns are a flat ridge.
    powers: dict[tuple[int, int], dict[Any, float]] = defaultdict(dict)
    for number, channel in enumerate(yields.channels):
        for position, sample in enumerate(channel.samples):
            if sample.yields.any():
                powers[number, position] = _powers(sample)
                if sample.role == "signal":
                    powers[number, position] |= enumerate(
                        yields.powers[yields.components.index(sample.scaling)]
                    )
    size = yields.powers.shape[1]
    columns = (*range(size), *names)
    matrix = np.array([[row.get(key, 0.0) for key in columns] for row in powers.values()])
    ridge = null_space(matrix if cross_section else np.vstack([matrix, np.eye(size, len(columns))]))
    local = {n.name for n in yields.layout.named[yields.layout.shared :]}
    involved = [
        name
        for name, part in zip(names, np.abs(ridge[size:]).sum(axis=1), strict=True)
        if part > 1e-6 and name not in local
    ]
    if involved:
        moved = zip(compiled.model.parameters, np.abs(ridge).sum(axis=1) > 1e-6, strict=False)
        others = [parameter.name for parameter, moves in moved if moves]
        partner = listed(others) if size > 1 else "the cross section"
        partner = partner if others else "each other"
        raise ImproperPosteriorError(
            f"the posterior is improper: the data cannot tell the unbounded free factors "
            f"{listed(involved)} from {partner}. Give them bounds or priors"
        )
    for name in (name for name in names if name not in local):
        decay = factor_decay(compiled, counts, name)
        if decay.index <= 1:
            raise ImproperPosteriorError(
                f"the posterior is improper: the unbounded free factor {name!r} can grow without "
                f"limit while {listed(decay.causes)} vanish. Give it bounds or a prior"
            )
    read = {name for formula in yields.formulas for name in formula.nuisances}
    for name in (name for name in names if name in read):
        _check_far_out(compiled, counts, yields.names.index(name))


def _check_far_out(compiled: Compiled, counts: Array, row: int) -> None:
    """A formula such as exp(x) or x/(1 + x) can level off, and the likelihood with it."""
    yields, values = compiled.yields, compiled.trial_values(_VALUES)[..., None, None]
    ends = [end for end in yields.layout.named[row].bounds if np.isinf(end)]
    for end in ends:
        points = np.repeat(yields.centre[:, None], 1 + _FAR.size, axis=1)
        points[row, 1:] += np.sign(end) * _FAR * max(abs(yields.centre[row]), 1)
        with np.errstate(all="ignore"):
            means = yields.rates(points).expected(values if len(values) > 1 else values[0])
            possible = ((means > 0) | (counts[:, None] == 0) & (means == 0)).all(axis=1)
            heights = np.where(possible, log_likelihood(counts[:, None], means), -np.inf)
            central, *far = np.nan_to_num(heights, nan=-np.inf, neginf=-np.inf).max(axis=0)
            level = far[1] - far[0] >= -np.log(_FAR[1] / _FAR[0])
        if level and far[1] > central - _OUT_OF_REACH:
            raise ImproperPosteriorError(
                f"the posterior is improper: the likelihood levels off as the unbounded parameter "
                f"{yields.names[row]!r} goes to {end:g}. Give it bounds or a prior"
            )


def _powers(sample: Sample) -> dict[str, float]:
    powers: dict[str, float] = defaultdict(float)
    for modifier in sample.modifiers:
        if isinstance(modifier, Factor):
            powers[modifier.nuisance] += 1
        elif isinstance(modifier, Formula):
            count = len(modifier.nuisances)
            # Uneven probes give generic slopes to formulas that are not products of powers.
            probes = np.linspace(0.61, 0.83, count)[:, None] * (1 + 1e-4 * np.eye(count, count + 1))
            with np.errstate(all="ignore"):
                logs = np.log(np.abs(modifier.function(*probes)))
            slopes = np.nan_to_num(
                (logs[:-1] - logs[-1]) / np.log1p(1e-4), nan=1, posinf=1, neginf=1
            )
            for name, slope in zip(modifier.nuisances, slopes, strict=True):
                powers[name] += slope
    return dict(powers)


def null_space(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return np.asarray(vectors[:, values < 1e-10 * max(values.max(), 1)])
