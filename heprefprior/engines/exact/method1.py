"""Method 1: the conditional prior of Eq. (33), averaged over efficiencies and backgrounds.

As a density in ln σ the conditional prior is √Y, with Y = Σ Sᵢ²/(Sᵢ + Bᵢ) = Σ Gᵢ·cᵢ(uᵢ) and
c = p₁·u·w in the notation of `heprefprior.model.marginal`. The square root couples the bins, but

    √Y = 1/(2√π) ∫ (1 − e^(−tY))·t^(−3/2) dt,    E[e^(−tY)] = Π E[(1 + t·cᵢ(uᵢ))^(−Nᵢ)].
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from heprefprior._types import Array, Indices
from heprefprior.engines.exact.likelihood import CELLS_AT_ONCE, Experiments
from heprefprior.model.marginal import BLOCK, Rule, Split, assemble, rules, trapezoid_error

# Trapezoid rules in x, for ln(t·E[Y]) = _CENTRE + _STRETCH·sinh(x/_STRETCH): the step, and the
# reach in ln t. The wider the distribution of Y, the later the rule that it needs.
_LADDER = ((0.65, 5.5), (0.55, 11.0), (0.42, 20.0), (0.28, 32.0), (0.14, 55.0), (0.05, 110.0))
_CENTRE = 0.3
_STRETCH = 5.0
# Y's mean only centres the rule. It is capped, since rare tiny backgrounds can dominate it.
_OUTLIER = 1e8
# Where Y's relative variance is below this, E[Y^(−7/2)] is close to E[Y]^(−7/2), and a change Δ in
# Y's fourth moment moves E[√Y] by less than _FOURTH_ORDER·Δ/E[Y]⁴ of itself: 5/128, and a margin.
_NARROW = 0.05
_FOURTH_ORDER = 0.15


@dataclass(frozen=True, eq=False)
class _Terms:
    """The terms G·c of Y in some cells, with G ~ Gamma(shape, 1). (nodes, cells) or (cells,)."""

    cells: Indices
    weights: Array
    c: Array
    shape: Array


def _terms(split: Split, rule: Rule) -> _Terms:
    cells = rule.cells
    shape = split.signal_shape[cells] + split.background_shape[cells]
    typical = split.signal[cells] * split.share[cells] / shape
    with np.errstate(divide="ignore"):
        c = np.exp(np.log(typical) + rule.log_u + rule.log_share)
    return _Terms(cells, rule.weights, c, shape)


def _moments(terms: list[_Terms], size: int) -> Array:
    """The mean and the variance of G·c, (cells, 2)."""
    moments = np.empty((size, 2))
    for part in terms:
        value = part.c * part.shape
        value = np.minimum(value, _OUTLIER * (part.weights * np.sqrt(value)).sum(axis=0) ** 2)
        mean = (part.weights * value).sum(axis=0)
        spread = (part.weights * (value - mean) ** 2).sum(axis=0)
        moments[part.cells] = np.column_stack([mean, spread + (spread + mean**2) / part.shape])
    return moments


def _two_point_terms(
    terms: list[_Terms], unit: Array, allowed: Array
) -> tuple[list[_Terms], Array]:
    """The terms with Gauss's two-point rule for c wherever that will do, and the errors, (cells,).

    It keeps the first three moments of c. `unit` is E[Y], and an error must be below `allowed`.
    """
    errors, kept, pairs = np.zeros(unit.size), [], []
    for part in terms:
        if len(part.c) <= 2 or not allowed[part.cells].any():
            kept.append(part)
            continue
        scale = unit[part.cells] / part.shape
        offset = np.minimum(part.c / scale, 1e50)
        mean = np.einsum("uc,uc->c", part.weights, offset)
        offset -= mean
        weighted, square = part.weights * offset, offset * offset
        second = np.einsum("uc,uc->c", weighted, offset) + 1e-100
        weighted *= square
        skew = weighted.sum(axis=0) / second
        missing = np.einsum("uc,uc->c", weighted, offset) - second * (second + skew**2)
        error = _FOURTH_ORDER * np.abs(missing) * (1 + 1.5 / part.shape) ** 4
        good = error < allowed[part.cells]
        errors[part.cells[good]] = error[good]
        gap = np.sqrt(skew**2 + 4 * second)
        nodes = np.array([skew - gap, skew + gap]) / 2
        weights, c = np.abs(nodes[::-1]) / gap, np.maximum(mean + nodes, 0) * scale
        pairs.append((part.cells[good], weights[:, good], c[:, good], part.shape[good]))
        if not good.all():
            rest = ~good
            kept.append(
                _Terms(part.cells[rest], part.weights[:, rest], part.c[:, rest], part.shape[rest])
            )
    if pairs:
        kept.append(
            _Terms(*(np.concatenate(arrays, axis=-1) for arrays in zip(*pairs, strict=True)))
        )
    return kept, errors


def _log_transforms(terms: list[_Terms], t: Array, rows: Indices, pairs: int) -> Array:
    """ln E[(1 + t·c)^(−N)], (rows × pairs, nodes), for `t`, (rows, nodes), at some points."""
    place = np.full(max(int(part.cells.max(initial=0)) for part in terms) // pairs + 1, -1)
    place[rows] = np.arange(rows.size)
    table = np.empty((rows.size * pairs, t.shape[1]))
    for part in terms:
        row = place[part.cells // pairs]
        wanted = np.flatnonzero(row >= 0)
        step = max(4 * BLOCK // (len(part.c) * t.shape[1]), 1)
        for start in range(0, wanted.size, step):
            some = wanted[start : start + step]
            work = t[row[some]].T[:, None, :] * part.c[:, some]
            np.log1p(work, out=work)
            work *= -part.shape[some]
            np.expm1(work, out=work)
            loss = np.einsum("tuc,uc->ct", work, part.weights[:, some])
            target = row[some] * pairs + part.cells[some] % pairs
            table[target] = np.log1p(np.maximum(loss, np.nextafter(-1.0, 0.0)))
    return table


def _log_mean_root(
    experiments: Experiments, split: Split, parts: list[Rule], tolerance: Array
) -> tuple[Array, Array]:
    """ln E[√Y] and its error, (points, experiments).

    The gamma variable with Y's mean and variance has a known root, so only the small difference
    between the two Laplace transforms is integrated.
    """
    terms = [_terms(split, rule) for rule in parts]
    moments = experiments.total(_moments(terms, split.counts.size))
    mean = moments[..., 0]
    shape = 1 / np.clip(moments[..., 1] / mean / mean, 1e-30, 2.0)
    known = np.sqrt(mean / shape) * special.poch(shape, 0.5)
    centre = np.exp(np.average(np.log(mean), axis=1, weights=1 / tolerance))

    pairs = experiments.counts.size
    narrow = shape.min(axis=1) > 1 / _NARROW
    allowed = narrow * tolerance.min(axis=1) / experiments.bins.efficiency.size
    terms, lost = _two_point_terms(
        terms, np.repeat(mean.min(axis=1), pairs), np.repeat(allowed, pairs)
    )

    root, error = known.copy(), np.full_like(mean, np.inf)
    for step, reach in _LADDER:
        waiting = np.flatnonzero((error > tolerance).any(axis=1))
        if not waiting.size:
            break
        count = np.ceil(_STRETCH * np.arcsinh(reach / _STRETCH) / step)
        x = np.arange(-count, count + 1) * step / _STRETCH
        log_t = _CENTRE + _STRETCH * np.sinh(x)
        weights = step * np.cosh(x) * np.exp(-log_t / 2) / (2 * np.sqrt(np.pi))
        at_once = max(16 * CELLS_AT_ONCE // (max(pairs, experiments.size) * x.size), 1)
        for start in range(0, waiting.size, at_once):
            rows = waiting[start : start + at_once]
            t = np.exp(log_t) / centre[rows, None]
            actual = experiments.total(_log_transforms(terms, t, rows, pairs))
            k = shape[rows, :, None]
            gamma = -k * np.log1p(t[:, None] * (mean[rows, :, None] / k))
            summands = np.moveaxis((np.expm1(gamma) - np.expm1(actual)) * weights, -1, 0)
            unit = np.sqrt(centre[rows, None])
            root[rows] = np.maximum(known[rows] + unit * summands.sum(axis=0), 1e-9 * known[rows])
            # The summand changes sign, so an end that happens to vanish proves nothing.
            ends = (np.abs(summands[1]) + np.abs(summands[-2])) / 10
            scale = root[rows] / unit
            size = np.maximum(np.abs(summands).sum(axis=0), np.finfo(float).tiny)
            error[rows] = (size * trapezoid_error(summands, size) + ends) / scale
    return np.log(root), error + experiments.total(lost)


def log_posterior(
    experiments: Experiments, log_values: Array, tolerance: Array, *, counted: bool = True
) -> tuple[Array, Array]:
    """ln(Π p(nᵢ|σ)·E[√Y | σ, n]) at ln σ, and its error, (points, experiments) each.

    Unless `counted`, it is ln E[√Y | σ]: the marginal prior.
    """
    values, errors = np.empty((2, log_values.size, experiments.size))
    for part, means, counts in experiments.cells(log_values):
        split = Split.given(means, counts) if counted else Split.before_counting(means)
        power = np.full(counts.size, 0.5)
        parts = list(rules(split, power, experiments.cell_tolerance(tolerance[part])))
        values[part], errors[part] = _log_mean_root(experiments, split, parts, tolerance[part] / 4)
        if counted:
            likelihood = assemble(means, split, parts)
            values[part] += experiments.total(likelihood.log_probability)
            errors[part] += experiments.total(likelihood.error)
    return values, errors
