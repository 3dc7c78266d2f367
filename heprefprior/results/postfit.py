"""What is known after the fit: yields, goodness of fit, impacts and correlations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from heprefprior._checks import choice
from heprefprior._files import InputFile
from heprefprior._types import Array, Method
from heprefprior.model.binned import Parameter
from heprefprior.model.channel import Axis, Role
from heprefprior.results.joint import JointPosterior
from heprefprior.results.posterior import Posterior
from heprefprior.results.prediction import Moments, Prediction
from heprefprior.results.study import StudyResult

if TYPE_CHECKING:
    import hist

DATA_STATISTICS, MC_STATISTICS = "data statistics", "MC statistics"


@dataclass(frozen=True)
class Estimate:
    """A number and its Monte Carlo standard error."""

    value: float
    error: float


@dataclass(frozen=True)
class Process:
    """A sample, as it is called in all the channels."""

    name: str
    role: Role
    label: str | None = None


@dataclass(frozen=True)
class Alone:
    """The parameter of interest from one channel. It has either its numbers or a `reason`."""

    median: float | None = None
    median_error: float | None = None
    interval: tuple[float, float] | None = None
    """The central 68% interval."""
    reason: str | None = None


@dataclass(frozen=True, eq=False)
class FitChannel:
    """A channel's data and binning, as in the model, and its own results."""

    name: str
    observed: Array
    edges: Array | None
    axis_label: str
    bin_labels: tuple[str, ...] | None
    axes: tuple[Axis, ...]
    p_value: Estimate
    alone: Alone | None = None
    """None if that was not asked for."""


@dataclass(frozen=True, eq=False, repr=False)
class PostFit(StudyResult):
    """Posterior means over the parameter of interest and all nuisance parameters.

    Arrays over bins run through the channels in order.
    """

    posterior: Posterior
    """With several parameters of interest, the marginal of the one that was chosen. The impacts,
    the breakdown and the channels alone are about that one."""
    channels: tuple[FitChannel, ...]
    processes: tuple[Process, ...]
    prefit: Prediction
    """The nominal yields and their spread under the priors, with the signal at its reference."""
    yields: Prediction
    """After the fit."""
    p_value: float
    """The chance that new data fit worse. It uses the data twice, so it is conservative."""
    p_value_error: float
    impacts: Mapping[str, Estimate]
    """Cov(σ, θ)/sd(θ) for each nuisance parameter, in the unit of σ. The largest comes first."""
    breakdown: Mapping[str, Estimate]
    """Shares of the variance of σ: "data statistics", "MC statistics", and each group of
    systematics. They need not add up to 1."""
    names: tuple[str, ...]
    """What `correlation` covers: `parameter`, any other parameters of interest, and then nuisance
    parameters."""
    correlation: Array
    correlation_error: Array
    warnings: tuple[str, ...] = ()
    inputs: tuple[InputFile, ...] = ()
    joint: JointPosterior | None = None
    """The posterior of all the parameters of interest, if there are several."""

    @property
    def method(self) -> Method:
        return self.posterior.method

    @property
    def parameter(self) -> Parameter:
        return self.posterior.parameter

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """All the parameters of interest, in the model's order."""
        return self.joint.parameters if self.joint else (self.parameter,)

    @property
    def _whole(self) -> Posterior | JointPosterior:
        """The posterior of all of them."""
        return self.joint or self.posterior

    @property
    def total(self) -> Moments:
        """The mean counts after the fit, signal included."""
        return self.yields.total

    @property
    def samples(self) -> Mapping[str, Moments]:
        """Each sample's yields after the fit."""
        return self.yields.samples

    def _bins(self, name: str) -> slice:
        """Where a channel is in the arrays over bins."""
        ends = np.cumsum([0, *(channel.observed.size for channel in self.channels)]).tolist()
        number = [channel.name for channel in self.channels].index(name)
        return slice(ends[number], ends[number + 1])

    def to_hist(
        self, channel: str | None = None, sample: str | None = None, *, prefit: bool = False
    ) -> "hist.Hist[Any]":
        """Yields on a channel's own axes, with their variances.

        Args:
            channel: its name, which may be left out if there is only one.
            sample: a sample's name. By default, the total.
            prefit: whether to give the yields before the fit.

        Example:
            >>> import heprefprior as hrp
            >>> fit = hrp.postfit(hrp.counting(observed=9, signal=1.0, background=2.0))
            >>> fit.to_hist(sample="background").values()
            array([2.])
        """
        import hist

        known = {own.name: own for own in self.channels}
        only = next(iter(known)) if channel is None and len(known) == 1 else channel
        own = known[choice(only, tuple(known), "channel")]
        yields = self.prefit if prefit else self.yields
        names = tuple(yields.samples)
        chosen = yields.total if sample is None else yields.samples[choice(sample, names, "sample")]
        chosen = chosen[self._bins(own.name)]
        axes: list[Any] = []
        for axis in own.axes or [Axis(own.axis_label, own.edges, own.bin_labels)]:
            if axis.edges is not None:
                axes.append(hist.axis.Variable(axis.edges, label=axis.label))
            elif axis.categories is not None and len(set(axis.categories)) == axis.size:
                axes.append(hist.axis.StrCategory(axis.categories, label=axis.label))
            else:
                axes.append(hist.axis.Integer(0, axis.size or own.observed.size, label="Bin"))
        histogram = hist.Hist(*axes, storage=hist.storage.Weight(), label="Events")
        histogram[...] = np.stack([chosen.mean, chosen.std**2], -1).reshape(*histogram.shape, 2)
        return histogram
