"""The edges of a binned model: its parameters' bounds, and the zeros of its means."""

from collections.abc import Sequence

import numpy as np

from heprefprior._notes import Note, Notes, place
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.model.compiled.coordinates import JointPrior
from heprefprior.model.compiled.yields import Yields
from heprefprior.model.modifiers import Nuisance
from heprefprior.model.priors import PositivePrior
from heprefprior.results.sampling import Draws

# A posterior presses on an edge if this much of it lies within that many standard deviations of
# it. A normal density does so when the edge cuts off 4% of it.
_PRESSED, _NEAR = 0.008, 0.1
_OVER_PRIOR = 3.0
_WIDER, _PAST_ZERO = 1.3, 0.04  # which about matches that, for the zero of a mean
_MOST_ENTRIES = 200_000


def nonnegative_factors(yields: Yields) -> set[str]:
    """The factors that may be negative by their bounds, but not by the likelihood.

    Each multiplies all of some bin, whose mean would turn negative with it. Chains that are told
    so do not have to run into that edge again and again.
    """
    named, tables = yields.layout.named, yields.tables
    signed = {
        row
        for row, n in enumerate(named)
        if n.bounds[0] < 0 < n.bounds[1] and not isinstance(n.prior, PositivePrior)
    } & {*tables.factors.sources.tolist(), *tables.bin_factors.sources.tolist()}
    if not signed:
        return set()
    samples = np.repeat(np.arange(tables.logarithmic.size), np.diff(tables.first_cells))
    filled = (tables.templates != 0) | (np.diff(tables.interpolations.starts)[: samples.size] > 0)
    by_bin: dict[int, set[tuple[int, ...]]] = {}
    for cell in np.flatnonzero(filled):
        pairs = (tables.factors, samples[cell]), (tables.bin_factors, cell)
        rows = (row for t, k in pairs for row in t.sources[t.starts[k] : t.starts[k + 1]].tolist())
        # A formula, whose input comes after the 1 and the 0, may have either sign too.
        uncertain = tuple(row for row in rows if row in signed or row > yields.layout.one + 1)
        by_bin.setdefault(tables.totals[cell] % yields.size, set()).add(uncertain)
    alone = (
        kinds.pop() for at, kinds in by_bin.items() if len(kinds) == 1 and tables.floors[at] < 0
    )
    return {named[rows[0]].name for rows in alone if len(rows) == 1 and rows[0] in signed}


def pressed(
    compiled: Compiled, named: Sequence[Nuisance], prior: JointPrior, draws: Draws
) -> tuple[Note, ...]:
    """Warnings about the bounds and the zeros that the posterior presses on."""
    notes = Notes()
    values, weights = draws.values.T[len(compiled.model.parameters) :], draws.weights
    near = _NEAR * np.sqrt((values - (values @ weights)[:, None]) ** 2 @ weights)
    lowest, highest = values.min(axis=1, initial=np.inf), values.max(axis=1, initial=-np.inf)
    for row, nuisance in enumerate(named[: len(values)]):
        if (
            nuisance.bounds[0] + near[row]
            < lowest[row]
            <= highest[row]
            < nuisance.bounds[1] - near[row]
        ):
            continue
        for side, bound in zip(("lower", "upper"), nuisance.bounds, strict=True):
            # Zero is where a positive prior ends by itself.
            if not np.isfinite(bound) or (
                bound <= 1e-6 and isinstance(nuisance.prior, PositivePrior)
            ):
                continue
            share = weights @ (np.abs(values[row] - bound) < near[row])
            if share > _PRESSED and not nuisance.free:  # a prior may be meant to end there
                ends = prior.quantiles(np.array([share, _OVER_PRIOR - share]) / _OVER_PRIOR)[row]
                share *= np.abs(ends - bound).min() > near[row]
            if share > _PRESSED:
                notes.add(
                    "pressed-bound",
                    "The posterior presses on a bound",
                    f"{nuisance.name!r} at its {side} bound of {bound:g}",
                    "The result depends on that bound. Widen it, unless it is meant",
                )
    if len(values) == prior.size:
        _pressed_zeros(compiled, named, draws, notes)
    return notes.messages()


def _pressed_zeros(
    compiled: Compiled, named: Sequence[Nuisance], draws: Draws, notes: Notes
) -> None:
    """A posterior presses on the zero of a mean if a slightly wider one would go past it."""
    yields = compiled.yields
    stride = 1 + draws.weights.size * yields.size // _MOST_ENTRIES
    values, weights = (
        draws.values[::stride].T,
        draws.weights[::stride] / draws.weights[::stride].sum(),
    )
    low, high = np.zeros((len(values), 1)), np.full((len(values), 1), np.inf)
    signed = [parameter.signed for parameter in compiled.model.parameters]
    low[np.flatnonzero(signed)] = -np.inf
    for row, nuisance in enumerate(named, start=len(signed)):
        low[row], high[row] = nuisance.bounds
    centre = (values @ weights)[:, None]
    wider = centre + _WIDER * (values - centre)
    wider = np.where((wider > low) & (wider < high), wider, values)
    with np.errstate(all="ignore"):
        mean = compiled.rates(wider[len(signed) :]).expected(wider[: len(signed)])
    floored = mean == yields.tables.floors[:, None]
    filled = (mean > yields.tables.floors[:, None]).any(axis=1)
    found = (((mean < 0) | floored) @ weights > _PAST_ZERO) & filled & ~yields.negative
    cause = "A signed parameter, or an uncertainty," if any(signed) else "The uncertainties there"
    for channel, span in zip(yields.channels, compiled.model._spans, strict=True):
        if (bins := found[span]).any():
            notes.add(
                "pressed-zero",
                "The posterior presses on the zero of a bin's mean",
                place(channel.name, bins=bins),
                f"{cause} would make the mean negative, so the result depends on how that is "
                "prevented. Merge bins, or use priors that keep the yields positive",
            )
