"""The morphed templates of all samples, one row per cell: a cell is one bin of one sample."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from heprefprior._types import Array
from heprefprior.model.channel import MORPHING_FLOOR, Sample
from heprefprior.model.compiled._linear import Linear
from heprefprior.model.compiled.interpolation import Backward, Interpolation
from heprefprior.model.modifiers import Morph

_LOG_OF_EMPTY = -300.0
_ON_LOGARITHMS = ("logarithmic", "exponential")


class Cells:
    """Evaluates the `Morph` modifiers of samples laid end to end."""

    def __init__(self, samples: Sequence[Sample], rows: Mapping[str, int], inputs: int) -> None:
        """`rows` says in which of the `inputs` rows each parameter is."""
        sizes = [sample.yields.size for sample in samples]
        self.starts = np.cumsum([0, *sizes])
        self.sample = np.repeat(np.arange(len(samples)), sizes)
        self._base = np.concatenate([sample.yields for sample in samples])[:, None]
        floor = np.full(self._base.size, -np.inf)
        logarithmic = np.zeros(self._base.size, dtype=bool)
        normalised = np.zeros_like(logarithmic)
        terms = []
        for sample, start in zip(samples, self.starts, strict=False):
            morphs = [m for m in sample.modifiers if isinstance(m, Morph)]
            if not morphs:
                continue
            cells = np.arange(start, start + sample.yields.size)
            terms += [_terms(sample, morph, cells, rows[morph.nuisance]) for morph in morphs]
            if sample.morphing in ("clipped", "normalised"):
                floor[cells] = MORPHING_FLOOR * abs(sample.yields.sum())
            logarithmic[cells] = sample.morphing in _ON_LOGARITHMS
            normalised[cells] = sample.morphing in ("normalised", "logarithmic")

        self._morph = None
        if terms:
            table = np.hstack(terms)
            cell, row = table[:2].astype(np.intp)
            self._morph = Interpolation(
                cell, row, table[2], table[3], table[4], (self._base.size, inputs)
            )
        self._floor = floor[:, None] if np.isfinite(floor).any() else None
        self._normalised = np.flatnonzero(normalised)
        _, self._group = np.unique(self.sample[normalised], return_inverse=True)
        self._sum = Linear.summing(self._group, self._group.max(initial=-1) + 1)
        self._integral = self._sum(self._base[normalised])
        self._logarithmic = np.flatnonzero(logarithmic)
        self._base[logarithmic] = _log(self._base[logarithmic])

    def __call__(self, values: Array) -> tuple[Array, Backward | None]:
        """The yields, (cells, draws) or (cells, 1) if nothing morphs."""
        if self._morph is None:
            return self._base, None
        yields, morph_backward = self._morph(values)
        yields += self._base
        steps: list[Callable[[Array], None]] = []  # each pulls the weights back, in place
        if self._logarithmic.size:
            yields[self._logarithmic] = grown = np.exp(yields[self._logarithmic])

            def through_exponential(weights: Array) -> None:
                weights[self._logarithmic] *= grown

            steps.append(through_exponential)
        if self._floor is not None:
            above = yields > self._floor
            np.maximum(yields, self._floor, out=yields)

            def through_floor(weights: Array) -> None:
                weights *= above

            steps.append(through_floor)
        if self._normalised.size:
            steps.append(self._normalise(yields))

        def backward(weights: Array, gradient: Array) -> None:
            for step in reversed(steps):
                step(weights)
            morph_backward(weights, gradient)

        return yields, backward

    def _normalise(self, yields: Array) -> Callable[[Array], None]:
        raw = yields[self._normalised]
        total = np.maximum(self._sum(raw), np.finfo(float).tiny)
        scale = (self._integral / total)[self._group]
        yields[self._normalised] = raw * scale

        def through_normalisation(weights: Array) -> None:
            own = weights[self._normalised]
            weights[self._normalised] = scale * (own - (self._sum(own * raw) / total)[self._group])

        return through_normalisation


def _log(yields: Array) -> Array:
    return np.log(yields, out=np.full(yields.shape, _LOG_OF_EMPTY), where=yields > 0)


def _terms(sample: Sample, morph: Morph, cells: np.ndarray, row: int) -> Array:
    """Columns of (cell, parameter row, d₋, d₊, sharpness), for the cells that the morph moves."""
    nominal = sample.yields
    if sample.morphing in _ON_LOGARITHMS:  # as in Combine, a bin that is empty on one side stays
        down, up = (
            np.where((side > 0) & (nominal > 0), _log(side) - _log(nominal), 0.0)
            for side in (morph.down, morph.up)
        )
    else:
        down, up = morph.down - nominal, morph.up - nominal
    table = np.empty((5, cells.size))
    table[0], table[1], table[4] = cells, row, morph.scale / morph.smooth
    table[2], table[3] = morph.scale * down, morph.scale * up
    return table[:, (down != 0) | (up != 0)]
