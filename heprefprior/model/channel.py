"""Channels and their samples."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from heprefprior._types import Array, Mask
from heprefprior.model.modifiers import Factor, Formula, Modifier, Morph, Nuisance, nuisances_of
from heprefprior.model.priors import PositivePrior

Role: TypeAlias = Literal["signal", "background"]
ROLES: tuple[Role, ...] = ("signal", "background")

Scaling: TypeAlias = tuple[str, ...]
"""The one or two parameters of interest whose product multiplies a signal."""

Morphing: TypeAlias = Literal["additive", "clipped", "normalised", "logarithmic"]

MORPHING_FLOOR = 1e-9
"""Combine's floor on a morphed template, as a fraction of the nominal integral."""


class _ReadOnlyArrays:
    """Gives a frozen dataclass its own read-only copies of its arrays, also when unpickled."""

    def __post_init__(self: Any) -> None:
        for own in fields(self):
            value = getattr(self, own.name)
            if isinstance(value, np.ndarray):
                value = value.astype(np.bool_ if value.dtype == np.bool_ else np.float64)
                value.flags.writeable = False
                object.__setattr__(self, own.name, value)

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self.__post_init__()


@dataclass(frozen=True, eq=False)
class Sample(_ReadOnlyArrays):
    """One process in one channel. In a `Model`, signal yields are per unit cross section."""

    name: str
    role: Role
    yields: Array
    """The sums of weights, (bins,)."""
    variances: Array
    """The sums of squared weights, (bins,). Zero is known exactly."""
    modifiers: tuple[Modifier, ...] = ()
    morphing: Morphing = "additive"
    """How the `Morph` modifiers act:

    additive: on the yields, with nothing clipped, as in pyhf.
    clipped: the same, then floored at `morphing_floor`.
    normalised: floored likewise, then scaled back to the nominal integral: Combine's `shape`.
    logarithmic: on the logarithms of the yields, then scaled back likewise: Combine's `shapeN`.
    """
    label: str | None = None
    """What plots typeset in place of the name."""
    scaling: Scaling = ()
    """Empty for a background, and for a signal that is linear in the only parameter of interest."""
    morphing_floor: float = MORPHING_FLOOR
    """As a fraction of the nominal integral. ROOT's is 0, and holds even if no `Morph` is left."""
    interference: bool = False
    """Whether its negative bins are meant."""

    def divided(self, unit: float) -> "Sample":
        """The sample with its yields and their variations divided by `unit`."""
        if unit == 1:
            return self
        modifiers = tuple(
            replace(m, down=m.down / unit, up=m.up / unit) if isinstance(m, Morph) else m
            for m in self.modifiers
        )
        yields, variances = self.yields / unit, self.variances / unit**2
        return replace(self, yields=yields, variances=variances, modifiers=modifiers)

    def nominal_factor(self, nuisances: Mapping[str, Nuisance]) -> float:
        """The product of the sample's free factors and formulas at their nominal values."""
        product = 1.0
        for modifier in self.modifiers:
            if isinstance(modifier, Factor):
                product *= nuisances[modifier.nuisance].centre
            elif isinstance(modifier, Formula):
                product *= modifier.at_centres(nuisances)
        return product


@dataclass(frozen=True, eq=False)
class BinPrior(_ReadOnlyArrays):
    """Independent priors, one per bin, for a channel's summed signal or summed background.

    Systematics multiply the bin's value by the ratio of the modified to the nominal sum.
    """

    mean: Array
    """The prior mean, or the value where it is known exactly, (bins,)."""
    uncertain: Mask
    """The bins that are not known exactly, (bins,)."""
    prior: PositivePrior | None
    """With one entry per uncertain bin; None if there is none."""
    repaired: Mask
    """The bins where the samples' own sum is too poor to take that ratio from, (bins,)."""

    def changed(self, change: Callable[[PositivePrior], PositivePrior]) -> "BinPrior":
        """With another prior for the uncertain bins, and its means."""
        if self.prior is None:
            return self
        prior, mean = change(self.prior), self.mean.copy()
        mean[self.uncertain] = prior.mean()
        return replace(self, mean=mean, prior=prior)


@dataclass(frozen=True, eq=False)
class Axis(_ReadOnlyArrays):
    """One of the axes of a histogram of several dimensions. It has `edges` or `categories`."""

    label: str
    edges: Array | None = None
    categories: tuple[str, ...] | None = None

    @property
    def size(self) -> int:
        return len(self.categories or ()) if self.edges is None else self.edges.size - 1


@dataclass(frozen=True, eq=False)
class Channel(_ReadOnlyArrays):
    """Bins with their counts and the samples that are expected in them."""

    name: str
    observed: Array | None
    """The counts, (bins,); None if the model is blind."""
    samples: tuple[Sample, ...]
    signal_prior: BinPrior | None = None
    """None where the plain sum of the samples stands, as in an imported model."""
    background_prior: BinPrior | None = None
    total_shift: tuple[str | None, ...] | None = None
    """Per bin, a parameter that shifts the total by its error: Combine's `autoMCStats`.

    The error is √Σ (factor × error)² over the samples, with the cross section among the factors.
    """
    floor: float | None = None
    """The least total per bin. Without it, a negative total has zero likelihood."""
    edges: Array | None = None
    """For plots, (bins + 1,); None if the bins are not along one numerical axis."""
    axis_label: str = ""
    bin_labels: tuple[str, ...] | None = None
    axes: tuple[Axis, ...] = ()
    """If the bins are a whole grid of two or more axes: those axes, with the last the fastest."""
    component_priors: Mapping[Scaling, BinPrior] = field(default_factory=dict)
    """What stands for `signal_prior` where signals have a `scaling`. Interference has none."""

    @property
    def size(self) -> int:
        """The number of bins."""
        return int(self.samples[0].yields.size)

    def with_role(self, role: Role, scaling: Scaling | None = None) -> tuple[Sample, ...]:
        return tuple(s for s in self.samples if s.role == role and scaling in (None, s.scaling))

    def with_samples(self, change: Callable[[Sample], Sample]) -> "Channel":
        """The channel with each of its samples changed."""
        return replace(self, samples=tuple(map(change, self.samples)))

    def bin_prior(self, role: Role) -> BinPrior | None:
        return self.signal_prior if role == "signal" else self.background_prior

    def bin_priors(self) -> dict[tuple[Role, Scaling], BinPrior]:
        """All that it has, in the order of the tables: the signals' and then the background's."""
        signals = {(): self.signal_prior, **self.component_priors}
        priors: dict[tuple[Role, Scaling], BinPrior | None]
        priors = {("signal", scaling): prior for scaling, prior in signals.items()}
        priors["background", ()] = self.background_prior
        return {key: prior for key, prior in priors.items() if prior is not None}

    def with_bin_priors(self, change: Callable[[BinPrior], BinPrior]) -> "Channel":
        """The channel with each of its per-bin priors changed."""
        return replace(
            self,
            signal_prior=self.signal_prior and change(self.signal_prior),
            component_priors={key: change(old) for key, old in self.component_priors.items()},
            background_prior=self.background_prior and change(self.background_prior),
        )

    def sums(
        self, role: Role, nuisances: Mapping[str, Nuisance], scaling: Scaling = ()
    ) -> tuple[Array, Array]:
        """Σ weights and Σ weights² of one role and scaling at nominal factors, (bins,) each."""
        yields, variances = np.zeros(self.size), np.zeros(self.size)
        for sample in self.with_role(role, scaling):
            factor = sample.nominal_factor(nuisances)
            yields += factor * sample.yields
            variances += factor**2 * sample.variances
        return yields, variances


def modifiers_in(channels: Iterable[Channel]) -> Iterator[Modifier]:
    """The modifiers of all samples."""
    return (m for channel in channels for sample in channel.samples for m in sample.modifiers)


def nuisances_in(channels: Iterable[Channel]) -> set[str]:
    """The names of the parameters that any sample's modifiers depend on."""
    return {name for modifier in modifiers_in(channels) for name in nuisances_of(modifier)}
