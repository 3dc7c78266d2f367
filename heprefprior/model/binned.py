"""The binned model that every reader returns and every engine takes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from heprefprior import _display
from heprefprior._checks import closest, floats, listed
from heprefprior._files import InputFile
from heprefprior._types import Array, EmptyBins, Family, Match
from heprefprior.errors import InputError
from heprefprior.model.channel import Channel, Sample
from heprefprior.model.compiled.yields import Yields
from heprefprior.model.modifiers import Nuisance


@dataclass(frozen=True, init=False)
class Parameter:
    """A parameter of interest: what it is called, and to which value the signal is scaled.

    Give one to a reader, so that results are cross sections and not signal strengths.

    Args:
        name: What tables and result files call it.
        unit: Its unit, such as "pb". A unit needs a `reference`.
        reference: The value that the signal templates were scaled to; 1 if it is left out. Plots
            draw the signal at it.
        label: What plots typeset in place of the name.
        signed: Whether it runs over the whole line, as a coupling does, and not from zero upward.

    Example:
        >>> import heprefprior as hrp
        >>> sigma = hrp.Parameter("σ", unit="pb", reference=2.5)
        >>> hrp.load("examples/datacard_shapes.txt", mass=300, parameter=sigma).parameter.unit
        'pb'
    """

    name: str = "μ"
    unit: str = ""
    reference: float = 1.0
    label: str | None = None
    signed: bool = False

    def __init__(
        self,
        name: str = "μ",
        unit: str = "",
        reference: float | None = None,
        label: str | None = None,
        signed: bool = False,
    ) -> None:
        if unit and reference is None:
            raise InputError(
                f"the parameter {name!r} has the unit {unit!r} but no reference. Give the value "
                "that the signal is scaled to; without one, the result is a signal strength"
            )
        reference = 1.0 if reference is None else reference
        vars(self).update(name=name, unit=unit, reference=reference, label=label, signed=signed)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Poisson counts in bins, each with the mean σ·efficiency + background.

    `load`, the other readers and `counting` make a model, and `posterior` and the studies take
    one. It is immutable and picklable, and its arrays are read-only. An array over all bins runs
    through the channels in order.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=[4, 0], signal=[1.0, 3.0], background=0.5)
        >>> (channel,) = model.channels
        >>> channel.name, channel.size, channel.observed.tolist()
        ('counts', 2, [4.0, 0.0])
        >>> {sample.name: sample.yields.tolist() for sample in channel.samples}
        {'signal': [1.0, 3.0], 'background': [0.5, 0.5]}
    """

    channels: tuple[Channel, ...]
    """Each channel has a `name`, a `size` in bins, its `observed` counts (None if it is blind),
    the `edges` of its bins (None unless they lie along one known axis) and its `samples`.

    Each sample has a `name`, a `role`, which is "signal" or "background", and `yields`. These are
    its sums of weights by bin, before any nuisance parameter or per-bin prior acts on them. A
    signal's are per unit of the parameters of interest that multiply it.
    """
    nuisances: tuple[Nuisance, ...] = ()
    """The nuisance parameters, apart from the per-bin priors. Each has a `name`, a `centre`, which
    is its value wherever it is not varied, and says whether it is `fixed` there."""
    parameter: Parameter = Parameter()
    """The parameter of interest, or the first of several."""
    match: Match | None = None
    """How Monte Carlo sums became priors; None if they were given directly or imported."""
    family: Family | None = None
    """The family of those priors; None where `match` is."""
    warnings: tuple[str, ...] = ()
    """What was found wrong with the input, and what was done about it."""
    inputs: tuple[InputFile, ...] = ()
    """The files that it was read from."""
    empty_bins: EmptyBins | None = None
    """What background bins without a Monte Carlo event got; None where `match` is."""
    _other_parameters: tuple[Parameter, ...] = ()
    _first: str | None = None
    """The parameter that the analysis file has Method 1 take first."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """All the parameters of interest."""
        return (self.parameter, *self._other_parameters)

    @cached_property
    def _linear(self) -> bool:
        """Whether all signal is in proportion to one parameter that is not signed."""
        return not any(sample.scaling for channel in self.channels for sample in channel.samples)

    @property
    def _reference(self) -> float | Array:
        """The parameters' reference values, as `Rates.expected` takes them."""
        values = [parameter.reference for parameter in self.parameters]
        return np.array(values, np.float64) if self._other_parameters else values[0]

    def _first_for(self, method: str, first: str | None) -> str | None:
        """The parameter to take first: the one asked for, or else the analysis file's."""
        return self._first if first is None and method == "method1" else first

    def _coefficient(self, sample: Sample, value: float | Array) -> Any:
        """What multiplies a sample at a value, or at values of shape (parameters, ...)."""
        if not sample.scaling or not self._other_parameters:
            return value ** (len(sample.scaling) or 1) if sample.role == "signal" else 1.0
        by_name = dict(zip((p.name for p in self.parameters), np.asarray(value), strict=True))
        return math.prod(by_name[name] for name in sample.scaling)

    @property
    def size(self) -> int:
        """The number of bins."""
        return sum(channel.size for channel in self.channels)

    @property
    def _spans(self) -> list[slice]:
        """Where each channel lies in an array over all bins."""
        offsets = accumulate((channel.size for channel in self.channels), initial=0)
        return [slice(start, stop) for start, stop in pairwise(offsets)]

    @property
    def blind(self) -> bool:
        """Whether any channel is without observed counts."""
        return any(channel.observed is None for channel in self.channels)

    @property
    def observed(self) -> Array:
        """The observed counts of all channels, (bins,). A blind model raises an `InputError`."""
        counts = [channel.observed for channel in self.channels if channel.observed is not None]
        if self.blind:
            raise InputError("the model is blind: it has no observed data")
        return np.concatenate(counts)

    def expected(
        self,
        value: float | Sequence[float] | Mapping[str, float],
        nuisances: Mapping[str, float] | None = None,
    ) -> Array:
        """Compute the mean counts, (bins,), at one value of each parameter of interest.

        Args:
            value: The value of the parameter of interest. Several are given by name, or in the
                order of `parameters`.
            nuisances: Values of nuisance parameters, by name. Those that are not named stay at
                their centres, and per-bin priors at their means.

        Example:
            >>> import heprefprior as hrp
            >>> model = hrp.counting(observed=[4, 0], signal=[1.0, 3.0], background=0.5)
            >>> model.expected(2.0).tolist()
            [2.5, 6.5]
        """
        names = [parameter.name for parameter in self.parameters]
        if isinstance(value, Mapping) and set(value) == set(names):
            value = [value[name] for name in names] if names[1:] else value[names[0]]
        if isinstance(value, Mapping) or (names[1:] and np.shape(value) != (len(names),)):
            raise InputError(f"expected takes one value for each of {listed(names)}; got {value!r}")
        yields = Yields(self.channels, self.nuisances, names, prune=False)
        point = yields.centre.copy()
        rows = {name: row for row, name in enumerate(yields.names)}
        for name, setting in (nuisances or {}).items():
            if name not in rows:
                raise InputError(f"no nuisance parameter {name!r}. {closest(name, rows)}")
            point[rows[name]] = setting
        return yields.rates(point[:, None]).expected(floats(value, "value"))[:, 0]

    @cached_property
    def _yields(self) -> Yields:
        """The evaluator for the parameters that vary. It takes a while to make."""
        return Yields(self.channels, self.nuisances, [p.name for p in self.parameters])

    @np.errstate(all="ignore")  # a model that is refused for its overflows is still described
    def _central_yields(self) -> list[Array]:
        """(samples, bins) for each channel, with all parameters at their centres or references."""
        found, _ = self._yields.by_sample(self._yields.centre[:, None])
        return [
            values[:, :, 0] * [[self._coefficient(s, self._reference)] for s in channel.samples]
            for channel, values in zip(self.channels, found, strict=True)
        ]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_yields"}

    def _repr_html_(self) -> str:
        return _display.model_html(self)

    def __repr__(self) -> str:
        names = ", ".join(parameter.name for parameter in self.parameters)
        return (
            f"<Model of {names}: {len(self.channels)} channels, {self.size} bins, "
            f"{sum(not nuisance.fixed for nuisance in self.nuisances)} nuisance parameters>"
        )
