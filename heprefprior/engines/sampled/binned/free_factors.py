"""Free factors without bounds, which make the posterior improper if the data cannot hold them."""

from collections import defaultdict
from typing import Any

import numpy as np

from heprefprior._checks import listed
from heprefprior._types import Array
from heprefprior.engines.formulas import log_likelihood
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.propriety import factor_decay
from heprefprior.errors import ImproperPosteriorError
from heprefprior.model.channel import Sample
from heprefprior.model.modifiers import Factor, Formula

_FAR = np.array([1e4, 1e6])
_VALUES = np.geomspace(1e-3, 1e4, 100)  # of σ, in units of the sensitivity
# No bound that floats can hold would give a plateau this far below the centre any probability.
_OUT_OF_REACH = 750.0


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
