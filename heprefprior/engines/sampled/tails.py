"""How a binned model's posteriors behave at zero and at infinity, from its structure alone.

At large σ the likelihood survives only where every signal yield is of order 1/σ. A parameter with
P(θ < x) ∝ x^α that multiplies some signal can bring that about at a price of σ^(−α). The cheapest
way to suppress all signal costs σ^(−A), which is how the marginal likelihood falls.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from heprefprior._checks import listed
from heprefprior._types import Array
from heprefprior.engines.sampled.compiled import Compiled
from heprefprior.engines.sampled.problem import Joint, Recipe
from heprefprior.errors import ImproperPosteriorError
from heprefprior.model.channel import Sample
from heprefprior.model.modifiers import BinFactor, Factor, Formula, Morph, Nuisance
from heprefprior.model.priors import Gamma, Normal

# A lower bound below this is a stand-in for zero, like pyhf's 1e-10.
_TOKEN_BOUND = 1e-6
# If the prior puts less than this near such a bound, no quantile depends on where it is.
_NEGLIGIBLE = 1e-6
# Below this index, reweighting to the flat posterior has too large a variance.
_HEAVY_TAIL = 8.0


@dataclass(frozen=True)
class Decay:
    index: float
    """A."""
    causes: tuple[str, ...]
    """The parameters that suppress the signal at that price."""


def flat_recipe(joint: Callable[[int], Joint], lower_power: float, decay: Decay) -> Recipe:
    """The flat posterior, if it is proper. `joint` gives the density to sample, from its power."""
    if decay.index <= 1 and not decay.causes:
        raise ImproperPosteriorError(
            f"the flat-prior posterior is improper: the likelihood falls only like "
            f"σ^(−{decay.index:g}). Use a reference prior"
        )
    if decay.index <= 1:
        raise ImproperPosteriorError(
            f"the flat-prior posterior is improper: the priors of {listed(decay.causes)} let the "
            f"whole signal vanish, so the likelihood falls only like σ^(−{decay.index:g}). Use a "
            "reference prior, or a prior for the efficiency that vanishes at zero"
        )
    return Recipe(joint(int(decay.index >= _HEAVY_TAIL)), "flat", lower_power, decay.index - 1)


def decay(compiled: Compiled, counts: Array) -> Decay:
    yields = compiled.yields
    nuisances = {nuisance.name: nuisance for nuisance in yields.layout.named}
    price: dict[Hashable, float] = dict(
        zip(yields.names, compiled.prior.power_at_zero, strict=True)
    )
    price |= {name: power for name, n in nuisances.items() if (power := _token_power(n))}
    rows = yields.layout.prior_rows.tolist()
    bin_priors = dict(zip(rows, yields.names[yields.named :], strict=True))
    needs: list[frozenset[Hashable]] = []
    start = 0
    for channel in yields.channels:
        for index in range(channel.size):
            present = [s for s in channel.samples if s.yields[index] != 0 or _morphs(s, index)]
            prior = channel.signal_prior
            signals = [
                s for s in present if s.role == "signal" and not (prior and not prior.mean[index])
            ]
            for sample in signals:
                ways: set[Hashable] = {*_factors(sample, index), bin_priors.get(start + index)}
                if crossing := _crossing(sample, index, nuisances):
                    ways.add(crossing)
                    price[crossing] = 1.0
                needs.append(frozenset(way for way in ways if price.get(way, np.inf) < np.inf))
            if present and not signals:  # data here resist a factor that would remove everything
                for name in set.intersection(*(_factors(s, index) for s in present)) & price.keys():
                    price[name] += counts[start + index]
        start += channel.size
    return _cheapest(list(dict.fromkeys(needs)), price)


def _factors(sample: Sample, index: int) -> set[str]:
    names = {m.nuisance for m in sample.modifiers if isinstance(m, Factor)}
    per_bin = (m.nuisances[index] for m in sample.modifiers if isinstance(m, BinFactor))
    for formula in sample.modifiers:
        if isinstance(formula, Formula):
            names |= _vanishing_arguments(formula)
    return names | {name for name in per_bin if name is not None}


def _vanishing_arguments(formula: Formula) -> set[str]:
    """The arguments that take the formula to zero with them."""
    probes = np.full((len(formula.nuisances),) * 2, 0.7)
    np.fill_diagonal(probes, 0.0)
    with np.errstate(all="ignore"):
        values = formula.function(*probes)
    return {name for name, value in zip(formula.nuisances, values, strict=True) if value == 0}


def _morphs(sample: Sample, index: int) -> list[Morph]:
    nominal = sample.yields[index]
    morphs = (m for m in sample.modifiers if isinstance(m, Morph))
    return [m for m in morphs if m.down[index] != nominal or m.up[index] != nominal]


def _crossing(sample: Sample, index: int, nuisances: dict[str, Nuisance]) -> Hashable | None:
    """A key for the surface on which morphing takes this yield to zero, if that is within bounds.

    Bins whose variations are in proportion share the surface, and so the key.
    """
    nominal = sample.yields[index]
    morphs = [m for m in _morphs(sample, index) if m.nuisance in nuisances]
    if sample.morphing != "additive" or not morphs or nominal <= 0:
        return None
    key, least = [], 1.0
    for morph in morphs:
        down, up = morph.down[index] / nominal - 1, morph.up[index] / nominal - 1
        low, high = np.clip(nuisances[morph.nuisance].bounds, -1e3, 1e3) * morph.scale
        least += min(0.0, -low * down, high * up)
        key.append((morph.nuisance, round(down, 6), round(up, 6)))
    # The surface counts only if the priors give it more than a negligible probability.
    distance = 1 / np.sqrt(sum(min(down, up, 0.0) ** 2 for _, down, up in key) + 1e-300)
    return tuple(sorted(key)) if least < 0 and special.ndtr(-distance) > _NEGLIGIBLE else None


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


def _cheapest(needs: list[frozenset[Hashable]], price: dict[Hashable, float]) -> Decay:
    """Minimise Σ α·x, where θ = σ^(−x), so that in each need the x add up to 1."""
    if not all(needs):
        return Decay(np.inf, ())
    columns = {way: k for k, way in enumerate(dict.fromkeys(w for n in needs for w in n))}
    prices = np.array([price[way] for way in columns])
    if all(len(need) == 1 for need in needs):
        use = np.ones(len(columns))
    else:
        from scipy.optimize import linprog
        from scipy.sparse import coo_array

        entries = np.array([(row, columns[way]) for row, need in enumerate(needs) for way in need])
        matrix: Any = coo_array((-np.ones(len(entries)), (entries[:, 0], entries[:, 1])))
        use = np.asarray(linprog(np.minimum(prices, 1e6), A_ub=matrix, b_ub=-np.ones(len(needs))).x)
    ways = [way for way, k in columns.items() if use[k] > 1e-9]
    names = {
        name for way in ways for name in ([k[0] for k in way] if isinstance(way, tuple) else [way])
    }
    return Decay(round(float(prices @ use), 9), tuple(sorted(map(str, names))))


def power_at_zero(compiled: Compiled, counts: Array, *, reference: bool) -> float:
    """p, where cdf ∝ σ^p near zero. Bins with no background at all raise or lower it from 1."""
    rates = compiled.linearisation.rates
    pure = (rates.background[:, 0] == 0) & (rates.signal[:, 0] > 0)
    if rates.floor is not None:
        pure &= ~(rates.floor[:, 0] > 1e-6)
    return float(1 + counts[pure].sum() - (0.5 if reference and pure.any() else 0))


def check_free_factors(compiled: Compiled) -> None:
    """Raise an error if unbounded free factors can grow without the data noticing."""
    yields = compiled.yields
    names = [name for name, free in zip(yields.names, compiled.prior.improper, strict=True) if free]
    if not names:
        return
    # Each sample's yield as powers of σ and the factors: dependent columns are a flat ridge.
    powers: dict[tuple[int, int], dict[str, float]] = defaultdict(dict)
    for number, channel in enumerate(yields.channels):
        for position, sample in enumerate(channel.samples):
            if sample.yields.any():
                powers[number, position] = _powers(sample) | {"": sample.role == "signal"}
    matrix = np.array([[row.get(name, 0.0) for name in ("", *names)] for row in powers.values()])
    ridge = _null_space(matrix)
    local = {n.name for n in yields.layout.named[yields.layout.shared :]}
    involved = [
        name
        for name, part in zip(names, np.abs(ridge[1:]).sum(axis=1), strict=True)
        if part > 1e-6 and name not in local
    ]
    if involved:
        partner = "the cross section" if np.abs(ridge[0]).sum() > 1e-6 else "each other"
        raise ImproperPosteriorError(
            f"the posterior is improper: the data cannot tell the unbounded free factors "
            f"{listed(involved)} from {partner}. Give them bounds or priors"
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


def _null_space(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return np.asarray(vectors[:, values < 1e-10 * max(values.max(), 1)])
