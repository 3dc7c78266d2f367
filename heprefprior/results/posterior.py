"""The posterior of the cross section, and its summaries."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from heprefprior._checks import choice, floats, probability
from heprefprior._files import InputFile
from heprefprior._types import Array, Family, Match, Method
from heprefprior.model.binned import Parameter
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.results import histogram
from heprefprior.results.density import Density
from heprefprior.results.sampling import Diagnostics, Draws, Pull
from heprefprior.results.tables import Tabulated

if TYPE_CHECKING:
    import hist

IntervalKind: TypeAlias = Literal["central", "shortest"]


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Tabulated):
    """The marginal posterior of the parameter of interest, over all of [0, ∞).

    `pdf`, `cdf`, `sf`, `ppf` and `ppf_error` are vectorised, like a frozen scipy distribution's.
    """

    method: Method
    parameter: Parameter
    _density: Density
    match: Match | None = None
    family: Family | None = None
    warnings: tuple[str, ...] = ()
    inputs: tuple[InputFile, ...] = ()
    diagnostics: Diagnostics | None = None
    """None on the exact route, like `draws`."""
    pulls: tuple[Pull, ...] = ()
    draws: Draws | None = None
    _bins: GammaBins | None = None
    """The model on the exact route, which the intrinsic summaries need."""

    @property
    def route(self) -> Literal["exact", "sampled"]:
        return "exact" if self.diagnostics is None else "sampled"

    def pdf(self, x: ArrayLike) -> Array:
        return self._density.pdf(floats(x, "x"))[()]

    def cdf(self, x: ArrayLike) -> Array:
        return self._density.cdf(floats(x, "x"))[()]

    def sf(self, x: ArrayLike) -> Array:
        return self._density.sf(floats(x, "x"))[()]

    def ppf(self, q: ArrayLike) -> Array:
        return self._density.ppf(floats(q, "q"))[()]

    def ppf_error(self, q: ArrayLike) -> Array:
        """The numerical or Monte Carlo standard error of `ppf(q)`."""
        return self._density.ppf_error(floats(q, "q"))[()]

    def mean(self) -> float:
        """The mean; infinite if the tail is too heavy for one."""
        return self._density.moment(1)

    def std(self) -> float:
        """The standard deviation; infinite if the tail is too heavy for one."""
        mean = self.mean()
        return math.sqrt(self._density.moment(2, about=mean)) if math.isfinite(mean) else math.inf

    def median(self) -> float:
        return float(self.ppf(0.5))

    def mode(self) -> float:
        return self._density.mode()

    def upper_limit(self, cl: float = 0.95) -> float:
        return float(self.ppf(probability(cl, "cl")))

    def interval(self, cl: float = 0.68, kind: IntervalKind = "central") -> tuple[float, float]:
        """The central or the shortest interval that holds the probability `cl`."""
        cl = probability(cl, "cl")
        kind = choice(kind, ("central", "shortest"), "kind")
        below = (1 - cl) / 2 if kind == "central" else self._below_shortest(cl)
        low, high = self.ppf([below, below + cl])
        return float(low), float(high)

    def to_hist(self, bins: int | ArrayLike | None = None) -> "hist.Hist[Any]":
        """The probability per bin. `bins` is their number, or their edges.

        The tails are in the flow bins, so the sum with flow is 1.
        """
        return histogram.to_hist(self._density, self.parameter, bins)

    def _below_shortest(self, cl: float) -> float:
        """The probability below the shortest interval, by zooming in on a grid."""
        start, stop = 0.0, 1 - cl
        for _ in range(6):
            below = np.linspace(start, stop, 33)
            best = int(np.argmin(self.ppf(np.minimum(below + cl, 1)) - self.ppf(below)))
            start, stop = below[max(best - 1, 0)], below[min(best + 1, below.size - 1)]
        return float(below[best])
