"""How a binned model's marginal likelihood falls as σ, or a free factor, grows.

At large σ the likelihood survives only where every signal yield is of order 1/σ. A parameter with
P(θ < x) ∝ x^α that multiplies some signal can bring that about at a price of σ^(−α). So can a
morphing that takes a yield through zero, with α = 1. The cheapest way to suppress all signal costs
σ^(−A), which is how the marginal likelihood falls.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from heprefprior._types import Array
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.tails import Decay
from heprefprior.model.channel import Channel, Sample
from heprefprior.model.modifiers import BinFactor, Factor, Formula, Morph, Nuisance
from heprefprior.model.priors import Gamma, Normal

# A lower bound below this is a stand-in for zero, like pyhf's 1e-10.
_TOKEN_BOUND = 1e-6
# If the prior puts less than this near such a bound, no quantile depends on where it is.
_NEGLIGIBLE = 1e-6
_REACH = -float(special.ndtri(_NEGLIGIBLE))
_VANISHED = 1e-3

Need: TypeAlias = dict[Hashable, float]
"""The ways to suppress one yield, each with the power that it has there."""


class _Crossing(NamedTuple):
    """The surface on which morphing takes a yield to zero. Yields in proportion share it."""

    terms: tuple[tuple[str, float, float], ...]
    """Each parameter, with the yield's relative change per unit below zero and above."""
    clipped: bool
    """Whether the yield stays at zero beyond it."""


def signal_decay(compiled: Compiled, counts: Array) -> Decay:
    named = {nuisance.name: nuisance for nuisance in compiled.yields.layout.named}

    def grows(channel: Channel, sample: Sample, index: int) -> bool:
        prior = channel.signal_prior
        return sample.role == "signal" and not (prior and not prior.mean[index])

    needs, price = _needs(compiled, counts, grows, named)
    crossings = [[way for way in need if isinstance(way, _Crossing)] for need in needs]
    if needs and all(ways and ways[0].clipped for ways in crossings):
        surfaces = {ways[0] for ways in crossings}
        if _reachable(surfaces, named):
            rest = _cheapest(needs, price)[0]
            return Decay(min(rest, 1.0), _names(surfaces), plateau=True)
    index, ways = _cheapest(needs, price)
    if not _reachable([way for way in ways if isinstance(way, _Crossing)], named):
        plain = [{w: p for w, p in need.items() if not isinstance(w, _Crossing)} for need in needs]
        index, ways = _cheapest(plain, price)
    return Decay(index, _names(ways))


def factor_decay(compiled: Compiled, counts: Array, name: str) -> Decay:
    """The same for a free factor, which only other factors can make up for."""

    def grows(channel: Channel, sample: Sample, index: int) -> bool:
        return any(isinstance(m, Factor) and m.nuisance == name for m in sample.modifiers)

    needs, price = _needs(compiled, counts, grows, None)
    index, ways = _cheapest([{w: p for w, p in n.items() if w != name} for n in needs], price)
    return Decay(index, _names(ways))


def _needs(
    compiled: Compiled,
    counts: Array,
    grows: Callable[[Channel, Sample, int], bool],
    morphing: dict[str, Nuisance] | None,
) -> tuple[list[Need], dict[Hashable, float]]:
    """A need for each yield that grows, and the price of each way."""
    yields = compiled.yields
    price: dict[Hashable, float] = dict(
        zip(yields.names, compiled.prior.power_at_zero, strict=True)
    )
    price |= {n.name: power for n in yields.layout.named if (power := _token_power(n))}
    rows = yields.layout.prior_rows.tolist()
    bin_priors = dict(zip(rows, yields.names[yields.named :], strict=True))
    needs: list[Need] = []
    start = 0
    for channel in yields.channels:
        common = {sample: _sample_factors(sample) for sample in channel.samples}
        for index in range(channel.size):
            present = [s for s in channel.samples if s.yields[index] != 0 or _morphs(s, index)]
            factors = {s: common[s] | dict.fromkeys(_bin_factors(s, index), 1.0) for s in present}
            growing = [sample for sample in present if grows(channel, sample, index)]
            for sample in growing:
                ways = factors[sample]
                if len(growing) == len(present) or sample.role == "signal":
                    row = start + index + yields.size * (sample.role != "signal")
                    ways = ways | {bin_priors.get(row): 1.0}
                clipped = channel.signal_prior is not None
                if morphing and (crossing := _crossing(sample, index, morphing, clipped)):
                    ways, price[crossing] = ways | {crossing: 1.0}, 1.0
                needs.append({w: p for w, p in ways.items() if price.get(w, np.inf) < np.inf})
                if not needs[-1]:
                    return needs[-1:], price
            if present and not growing:  # data here resist a factor that would remove everything
                for way in set.intersection(*map(set, factors.values())) & price.keys():
                    price[way] += counts[start + index] * min(f[way] for f in factors.values())
        start += channel.size
    return list({frozenset(need.items()): need for need in needs}.values()), price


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


def _bin_factors(sample: Sample, index: int) -> list[Hashable]:
    names = (m.nuisances[index] for m in sample.modifiers if isinstance(m, BinFactor))
    return [name for name in names if name is not None]


def _morphs(sample: Sample, index: int) -> list[Morph]:
    nominal = sample.yields[index]
    morphs = (m for m in sample.modifiers if isinstance(m, Morph))
    return [m for m in morphs if m.down[index] != nominal or m.up[index] != nominal]


def _crossing(
    sample: Sample, index: int, nuisances: dict[str, Nuisance], clipped: bool
) -> _Crossing | None:
    nominal = sample.yields[index]
    if sample.morphing != "additive" or nominal <= 0:
        return None

    def term(morph: Morph) -> tuple[str, float, float]:
        down, up = (morph.scale * (side[index] / nominal - 1) for side in (morph.down, morph.up))
        return morph.nuisance, round(down, 6), round(up, 6)

    terms = sorted(term(morph) for morph in _morphs(sample, index) if morph.nuisance in nuisances)
    steepness = np.sqrt(sum(min(down, up, 0.0) ** 2 for _, down, up in terms))
    return _Crossing(tuple(terms), clipped) if steepness * _REACH > 1 else None


def _reachable(crossings: Iterable[_Crossing], nuisances: dict[str, Nuisance]) -> bool:
    """Whether all can hold at once, at a point whose prior probability is not negligible."""
    crossings = list(crossings)
    if not crossings:
        return True
    from scipy.optimize import least_squares

    names = _names(crossings)
    changes = np.zeros((2, len(crossings), len(names)))
    for row, crossing in enumerate(crossings):
        for name, down, up in crossing.terms:
            changes[:, row, names.index(name)] += down, up
    least = np.array([0.0 if crossing.clipped else -np.inf for crossing in crossings])
    low, high = np.array([nuisances[name].bounds for name in names]).T

    def residuals(point: Array) -> Array:
        relative = 1 + changes[0] @ np.maximum(-point, 0) + changes[1] @ np.maximum(point, 0)
        return np.append(np.maximum(relative, least), _VANISHED * point)

    falling = np.where(changes[0].sum(axis=0) < changes[1].sum(axis=0), -0.1, 0.1)
    for start in (falling, -falling):
        fit = least_squares(residuals, np.clip(start, low, high), bounds=(low, high))
        if np.abs(fit.fun[: len(crossings)]).max() < _VANISHED and fit.x @ fit.x < _REACH**2:
            return True
    return False


def _token_power(nuisance: Nuisance) -> float | None:
    """α for a factor whose small positive bound only hides that it can vanish."""
    low, prior = nuisance.bounds[0], nuisance.prior
    if not 0 < low < _TOKEN_BOUND:
        return None
    if isinstance(prior, Gamma):
        return float(prior.shape)
    if isinstance(prior, Normal):
        reached = special.ndtr(-prior.loc / (prior.scale_below or prior.scale)) > _NEGLIGIBLE
        return 1.0 if reached else None
    return 1.0 if prior is None else None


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
