"""The binned model that every reader returns and every engine takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heprefprior._checks import closest
from heprefprior._files import InputFile
from heprefprior._types import Array, EmptyBins, Family, Match
from heprefprior.errors import InputError
from heprefprior.model.channel import Channel
from heprefprior.model.compiled.yields import Yields
from heprefprior.model.modifiers import Nuisance


@dataclass(frozen=True, init=False)
class Parameter:
    """The parameter of interest."""

    name: str = "μ"
    unit: str = ""
    reference: float = 1.0
    """The value that the signal templates were scaled to. Plots draw the signal at it."""
    label: str | None = None
    """What plots typeset in place of the name."""

    def __init__(
        self,
        name: str = "μ",
        unit: str = "",
        reference: float | None = None,
        label: str | None = None,
    ) -> None:
        if unit and reference is None:
            raise InputError(
                f"the parameter {name!r} has the unit {unit!r} but no reference. Give the value "
                "that the signal is scaled to; without one, the result is a signal strength"
            )
        reference = 1.0 if reference is None else reference
        vars(self).update(name=name, unit=unit, reference=reference, label=label)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Poisson counts in bins, each with the mean σ·efficiency + background.

    Readers and `counting` make it. It is immutable and picklable. Arrays over bins run through
    the channels in order.
    """

    channels: tuple[Channel, ...]
    nuisances: tuple[Nuisance, ...] = ()
    parameter: Parameter = Parameter()
    match: Match | None = None
    """How Monte Carlo sums became priors; None if they were given directly or imported."""
    family: Family | None = None
    warnings: tuple[str, ...] = ()
    inputs: tuple[InputFile, ...] = ()
    empty_bins: EmptyBins | None = None
    """What background bins without a Monte Carlo event got; None where `match` is."""

    @property
    def size(self) -> int:
        """The number of bins."""
        return sum(channel.size for channel in self.channels)

    @property
    def blind(self) -> bool:
        return any(channel.observed is None for channel in self.channels)

    @property
    def observed(self) -> Array:
        """The counts, (bins,)."""
        counts = [channel.observed for channel in self.channels if channel.observed is not None]
        if self.blind:
            raise InputError("the model is blind: it has no observed data")
        return np.concatenate(counts)

    def expected(self, value: float, nuisances: Mapping[str, float] | None = None) -> Array:
        """The mean counts, (bins,), at one value of the parameter of interest.

        Nuisance parameters that are not named stay at their centres, and per-bin priors at their
        means.
        """
        yields = Yields(self.channels, self.nuisances, prune=False)
        point = yields.centre.copy()
        rows = {name: row for row, name in enumerate(yields.names)}
        for name, setting in (nuisances or {}).items():
            if name not in rows:
                raise InputError(f"no nuisance parameter {name!r}. {closest(name, rows)}")
            point[rows[name]] = setting
        return yields.rates(point[:, None]).expected(value)[:, 0]

    @cached_property
    def _yields(self) -> Yields:
        """The evaluator for the parameters that vary. It takes a while to make."""
        return Yields(self.channels, self.nuisances)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_yields"}

    def _repr_html_(self) -> str:
        import heprefprior  # only a notebook needs the description, which is built on the model

        return heprefprior.inspect(self)._brief().html()

    def __repr__(self) -> str:
        return (
            f"<Model of {self.parameter.name}: {len(self.channels)} channels, {self.size} bins, "
            f"{sum(not nuisance.fixed for nuisance in self.nuisances)} nuisance parameters>"
        )
