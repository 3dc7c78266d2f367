"""What is known after the fit: yields, goodness of fit, impacts and correlations."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from heprefprior._checks import choice
from heprefprior._files import InputFile
from heprefprior._types import Array, Method
from heprefprior.model.binned import Parameter
from heprefprior.model.channel import Axis, Role
from heprefprior.results.histogram import weighted_hist
from heprefprior.results.joint import JointPosterior, correlation_sheet
from heprefprior.results.posterior import Posterior
from heprefprior.results.prediction import Moments, Prediction
from heprefprior.results.reports import StudyResult
from heprefprior.results.sampling import PULL_HEADER, PULL_NOTE, pull_cells
from heprefprior.results.sheets import Column, Sheet, column, end_columns
from heprefprior.results.summary import INTERVAL_CL
from heprefprior.results.tables import (
    Report,
    Row,
    Table,
    axis_label,
    interval_cell,
    measured,
    percent,
    rounded,
    with_error,
)

if TYPE_CHECKING:
    import hist

DATA_STATISTICS, MC_STATISTICS = "data statistics", "MC statistics"

_ALL_CHANNELS = "All channels"
_P_VALUE_NOTE = (
    "The p-value is the chance that new data fit worse. It uses the data twice, so it is "
    "conservative: a small value means a poor fit, but a moderate one does not prove a good fit."
)
_BREAKDOWN_NOTE = "The sources are correlated after the fit, so the shares need not add up."

_SIGNED_NOTE = (
    "These numbers describe the mean of {}, and not the size of its departure from zero. With two "
    "modes they mostly say what favours one over the other."
)
_SEVERAL_NOTE = "The data statistics include what the other parameters of interest add."

_YIELD_NOTE = (
    "Here ± is the standard deviation, and the MC error is the Monte Carlo error of the post-fit "
    "mean. Before the fit, the signal is at its reference value."
)
_YIELD_ROWS, _CHANNEL_ROWS, _IMPACT_ROWS, _PAIR_ROWS = 60, 25, 15, 10
_STRONG = 0.1
_CHANNELS_ACROSS = 4


@dataclass(frozen=True)
class Estimate:
    """A number of a fit, such as an impact or a p-value, and how precisely it was computed.

    Attributes:
        value: the number.
        error: its Monte Carlo standard error.

    Example:
        >>> import heprefprior as hrp
        >>> fit = hrp.postfit(hrp.counting(observed=9, signal=1.0, background=2.0))
        >>> p_value = fit.channels[0].p_value
        >>> 0 < p_value.value < 1, p_value.error < 0.05
        (True, True)
    """

    value: float
    error: float


@dataclass(frozen=True)
class Process:
    """A sample, as it is called in all the channels of a fit.

    Attributes:
        name: its key in the fit's `samples`.
        role: "signal" or "background".
        label: what plots typeset in place of the name, if anything.
        quadratic: whether it scales with the square of a parameter, or with a product of two.

    Example:
        >>> import heprefprior as hrp
        >>> fit = hrp.postfit(hrp.counting(observed=9, signal=1.0, background=2.0))
        >>> sorted(process.role for process in fit.processes)
        ['background', 'signal']
    """

    name: str
    role: Role
    label: str | None = None
    quadratic: bool = False


@dataclass(frozen=True)
class Alone:
    """The parameter of interest from one channel. It has either its numbers or a `reason`.

    Attributes:
        median: the posterior median.
        median_error: its numerical or Monte Carlo standard error.
        interval: the central 68% interval.
        reason: why this channel gives no result, such as that it has no signal.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.combine({
        ...     "2017": hrp.counting(observed=3, signal=1.0, background=0.0),
        ...     "2018": hrp.counting(observed=0, signal=1.0, background=0.0),
        ... })
        >>> fit = hrp.postfit(model, "flat", channels_alone=True)
        >>> [round(channel.alone.median, 2) for channel in fit.channels]
        [3.67, 0.69]
    """

    median: float | None = None
    median_error: float | None = None
    interval: tuple[float, float] | None = None
    reason: str | None = None

    def _cells(self) -> Row:
        if self.median is None or self.interval is None:
            return (f"none: {self.reason}",)
        error, spread = self.median_error or 0.0, self.interval[1] - self.interval[0]
        median = with_error(self.median, error, spread=spread)
        return median, interval_cell(self.interval, (error, error))


@dataclass(frozen=True, eq=False)
class FitChannel:
    """A channel's data and binning, as in the model, and its own results.

    Attributes:
        name: the name of the channel.
        observed: the counts, (bins,).
        edges: the edges of the bins, (bins + 1,), if they lie along one numerical axis.
        axis_label: the label of that axis.
        bin_labels: the name of each bin, if they have names.
        axes: the axes of a histogram of several dimensions. Otherwise it is empty.
        p_value: the goodness of fit of this channel.
        alone: the result from this channel alone, or None if that was not asked for.

    Example:
        >>> import heprefprior as hrp
        >>> fit = hrp.postfit(hrp.counting(observed=9, signal=1.0, background=2.0))
        >>> fit.channels[0].observed.tolist()
        [9.0]
    """

    name: str
    observed: Array
    edges: Array | None
    axis_label: str
    bin_labels: tuple[str, ...] | None
    axes: tuple[Axis, ...]
    p_value: Estimate
    alone: Alone | None = None


@dataclass(frozen=True, eq=False, repr=False)
class PostFit(StudyResult):
    """What is known after the fit: yields, goodness of fit, impacts and correlations.

    `heprefprior.postfit` makes it. Its numbers are posterior means over the parameter of interest σ
    and all nuisance parameters θ. Arrays over bins run through the channels in order.

    Attributes:
        posterior: the posterior of σ. With several parameters of interest, it is the marginal of
            the one that was chosen, which the impacts, the breakdown and the channels alone are
            about.
        joint: the posterior of all the parameters of interest, if there are several.
        channels: a `FitChannel` with the data and the binning of each channel.
        processes: a `Process` for each sample.
        prefit: the nominal yields and their spread under the priors, with the signal at its
            reference value.
        yields: the yields after the fit.
        p_value: the chance that new data fit worse. It uses the data twice, so it is conservative.
        impacts: Cov(σ, θ)/sd(θ) for each nuisance parameter, in the unit of σ. The largest comes
            first.
        breakdown: the shares of the variance of σ from "data statistics", "MC statistics" and each
            group of systematics. They need not add up to 1.
        names: what `correlation` covers: `parameter`, any other parameters of interest, and then
            nuisance parameters.
        correlation: the posterior correlation matrix, (names, names).
        p_value_error, correlation_error: the Monte Carlo standard errors.
        warnings, inputs: as in `Posterior`.

    Example:
        >>> import heprefprior as hrp
        >>> fit = hrp.postfit(hrp.counting(observed=9, signal=1.0, background=2.0))
        >>> round(float(fit.total.mean[0] - fit.posterior.mean()))  # the background
        2
    """

    posterior: Posterior
    channels: tuple[FitChannel, ...]
    processes: tuple[Process, ...]
    prefit: Prediction
    yields: Prediction
    p_value: float
    p_value_error: float
    impacts: Mapping[str, Estimate]
    breakdown: Mapping[str, Estimate]
    names: tuple[str, ...]
    correlation: Array
    correlation_error: Array
    warnings: tuple[str, ...] = ()
    inputs: tuple[InputFile, ...] = ()
    joint: JointPosterior | None = None

    @property
    def method(self) -> Method:
        """The prior of the posterior."""
        return self.posterior.method

    @property
    def parameter(self) -> Parameter:
        """The parameter of interest that `posterior` is of."""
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
        return weighted_hist(axes, chosen.mean, chosen.std**2, "Events")

    def _sheets(self, **levels: Any) -> list[Sheet]:
        yields = [_yields(self, self.channels, by_bin=by_bin) for by_bin in (False, True)]
        others = [make(self) for make in (_p_values, _impacts, _breakdown, _correlations, _alone)]
        return self._whole._sheets(**levels) + yields + others

    def _tables(self, whole: bool) -> list[Table]:
        """Unless `whole`, long tables are cut, and those for papers and by bin are left out."""
        limited = (
            (_yields_table(self), _YIELD_ROWS),
            (_p_values_table(self), _CHANNEL_ROWS),
            (_impacts_table(self), _IMPACT_ROWS),
            (_breakdown_table(self), _CHANNEL_ROWS),
            (_correlations_table(self, whole), _PAIR_ROWS),
            (_alone_table(self), _CHANNEL_ROWS),
        )
        if not whole:
            return [table.cut(most) for table, most in limited]
        bins = (_yields_table(self, channel) for channel in self.channels)
        return [*(table for table, _ in limited), *_side_by_side(self), *bins]

    def _notes(self) -> list[str]:
        return ["± is the Monte Carlo error, except in the yields.", *self._order_notes()]

    def _conventions(self) -> Sequence[str]:
        return self.posterior._conventions()

    def _order_notes(self) -> Sequence[str]:
        return self._whole._order_notes()

    def _converged(self) -> bool:
        return self.converged and self.posterior._converged()

    def _report(self, whole: bool = False, **levels: Any) -> Report:
        above, own = self._whole._report(**levels), super()._report(whole)
        warnings = tuple(dict.fromkeys(own.warnings + above.warnings))
        return Report(above.tables + own.tables, own.notes, above.alerts or own.alerts, warnings)


def samples_in(fit: PostFit, bins: slice) -> list[str]:
    """The samples that have any yield in these bins, before or after the fit."""
    return [
        name
        for name in fit.samples
        if any(
            own.mean[bins].any() or own.std[bins].any()
            for own in (fit.prefit.samples[name], fit.samples[name])
        )
    ]


def yield_lines(yields: Prediction, samples: list[str]) -> list[tuple[str, Moments]]:
    """The samples and then their totals, as they are listed in a table."""
    own = [(name, yields.samples[name]) for name in samples]
    return [*own, ("Total background", yields.background), ("Total", yields.total)]


def bin_names(channel: FitChannel) -> list[str]:
    """Each bin's label, or else its range, or else its number from 1."""
    if channel.bin_labels is not None:
        return [label or str(i) for i, label in enumerate(channel.bin_labels, 1)]
    if channel.edges is None:
        return [str(i + 1) for i in range(channel.observed.size)]
    return [f"[{a:.8g}, {b:.8g})" for a, b in zip(channel.edges, channel.edges[1:], strict=False)]


def _count(events: float) -> str:
    return f"{events:.0f}" if events % 1 == 0 else rounded(events)


def _estimates(key: str, title: str, found: Iterable[Estimate], unit: str = "") -> Column:
    listed = list(found)
    return Column(key, title, [own.value for own in listed], unit, [own.error for own in listed])


def _remarks(fit: PostFit, *, shares: bool) -> str:
    """What the impacts or the shares mean, if there is not just one cross section."""
    notes = [_SEVERAL_NOTE] if shares and fit.joint else []
    notes += [_SIGNED_NOTE.format(fit.parameter.name)] if fit.parameter.signed else []
    return "".join(f" {note}" for note in notes)


def _yields(fit: PostFit, channels: Iterable[FitChannel], *, by_bin: bool) -> Sheet:
    """A row for each sample, each total and the data, in each of these channels or in each bin."""
    stages = [stage if by_bin else stage.sums for stage in (fit.prefit, fit.yields)]
    roles = {process.name: process.role for process in fit.processes}
    places: list[tuple[Any, ...]] = []
    numbers: list[list[float | None]] = []
    for channel in channels:
        bins = fit._bins(channel.name)
        samples = samples_in(fit, bins)
        before, after = (yield_lines(stage, samples) for stage in stages if stage)
        kinds = [*(roles[sample] for sample in samples), "total", "total"]
        parts: list[tuple[tuple[Any, ...], int, float]]
        if by_bin:
            names = enumerate(bin_names(channel))
            parts = [((i + 1, name), bins.start + i, channel.observed[i]) for i, name in names]
        else:
            parts = [((), fit.channels.index(channel), channel.observed.sum())]
        for place, at, data in parts:
            for kind, (sample, old), (_, new) in zip(kinds, before, after, strict=True):
                places.append((channel.name, *place, sample, kind))
                found = (old.mean, old.std, old.std_error, *vars(new).values())
                numbers.append([values[at] for values in found])
            places.append((channel.name, *place, "Data", "data"))
            numbers.append([data, None, None, data, None, None, None])
    keys = ("channel", *(("bin", "bin_label") if by_bin else ()), "sample", "role")
    nominal, spread, spread_error, mean, std, mean_error, std_error = zip(*numbers, strict=True)
    return Sheet(
        "bins" if by_bin else "yields",
        "Yields before and after the fit.",
        [*map(Column, keys, keys, zip(*places, strict=True))],
        [
            Column("prefit", "Pre-fit yield", nominal),
            Column("prefit_std", "Its standard deviation", spread, errors=spread_error),
            Column("postfit", "Post-fit yield", mean, errors=mean_error),
            Column("postfit_std", "Its standard deviation", std, errors=std_error),
        ],
    )


def _yields_table(fit: PostFit, channel: FitChannel | None = None) -> Table:
    """The yields in each channel, or in each bin of one."""
    sheet, rows = _yields(fit, [channel] if channel else fit.channels, by_bin=bool(channel)), []
    for line in zip(*(values for _, values in sheet.flat()), strict=True):
        *_, place, sample, role, nominal, spread, _, mean, mean_error, std, _ = line
        if role == "data":
            rows.append((place, sample, _count(mean), _count(mean), ""))
        else:
            error = f"{float(f'{mean_error:.2g}'):g}"
            rows.append((place, sample, measured(nominal, spread), measured(mean, std), error))
    title = f"Yields by bin in {channel.name}" if channel else "Yields"
    heading = (channel.axis_label or "Bin") if channel else "Channel"
    header = (heading, "Sample", "Pre-fit", "Post-fit", "MC error")
    return sheet.table(title, header, rows, 2, _YIELD_NOTE)


def _side_by_side(fit: PostFit) -> Iterator[Table]:
    """The yields as papers have them, with a column for each channel."""
    if len(fit.channels) == 1 or fit.yields.sums is None:
        return
    lines = yield_lines(fit.yields.sums, list(fit.samples))
    for start in range(0, len(fit.channels), _CHANNELS_ACROSS):
        chosen = slice(start, start + _CHANNELS_ACROSS)
        channels = fit.channels[chosen]
        rows = [(name, *map(measured, own.mean[chosen], own.std[chosen])) for name, own in lines]
        rows.append(("Data", *(_count(channel.observed.sum()) for channel in channels)))
        header = ("Sample", *(channel.name for channel in channels))
        note = "Here ± is the standard deviation."
        yield Table("Post-fit yields by channel", header, tuple(rows), key="channels", note=note)


def _p_values(fit: PostFit) -> Sheet:
    names = Column("channel", "Channel", [_ALL_CHANNELS, *(own.name for own in fit.channels)])
    found = [Estimate(fit.p_value, fit.p_value_error), *(own.p_value for own in fit.channels)]
    return Sheet("p_values", _P_VALUE_NOTE, [names], [_estimates("p_value", "p-value", found)])


def _p_values_table(fit: PostFit) -> Table:
    sheet = _p_values(fit)
    rows = sheet.rows() if len(fit.channels) > 1 else sheet.rows()[:1]
    return sheet.table("Goodness of fit", ("Channel", "p-value"), rows, note=sheet.description)


def _impacts(fit: PostFit) -> Sheet:
    name, remarks = fit.parameter.name, _remarks(fit, shares=False)
    return Sheet(
        "impacts",
        f"The impact of each nuisance parameter θ, Cov({name}, θ)/sd(θ).{remarks}",
        [Column("name", "Parameter", list(fit.impacts))],
        [_estimates("impact", f"Impact on {name}", fit.impacts.values(), fit.parameter.unit)],
    )


def _impacts_table(fit: PostFit) -> Table:
    sheet, pulls = _impacts(fit), {pull.name: pull_cells(pull) for pull in fit.posterior.pulls}
    more = PULL_HEADER if pulls else ()
    rows = ((name, impact, *pulls.get(name, ("",) * len(more))) for name, impact in sheet.rows())
    note = (
        f"The impact is how far {fit.parameter.name} moves when a parameter rises by its "
        "posterior standard deviation. Among impacts within a few errors of zero, the order is "
        f"chance.{_remarks(fit, shares=False)} {PULL_NOTE if pulls else ''}"
    )
    title = f"Impacts on {axis_label(fit.parameter)}"
    return sheet.table(title, ("Parameter", "Impact", *more), rows, note=note.strip())


def _breakdown(fit: PostFit) -> Sheet:
    """Each share of the variance, and the standard deviation that it stands for."""
    std, std_error, spreads = fit.posterior.std(), fit.posterior.std_error(), []
    for share in fit.breakdown.values():
        # A share within its error of zero has no derivative of the root to go by.
        low, root, high = (math.sqrt(max(share.value + k * share.error, 0)) for k in (-1, 0, 1))
        error = math.hypot(std * max(high - root, root - low), root * std_error)
        spreads.append(Estimate(root * std, error))
    note = _BREAKDOWN_NOTE + _remarks(fit, shares=True)
    return Sheet(
        "breakdown",
        f"The sources of the uncertainty of {fit.parameter.name}. {note}",
        [Column("source", "Source", list(fit.breakdown))],
        [
            _estimates("share", "Share of the variance", fit.breakdown.values()),
            _estimates("std", "Standard deviation", spreads, fit.parameter.unit),
        ],
    )


def _breakdown_table(fit: PostFit) -> Table:
    sheet = _breakdown(fit)
    shares, spreads = sheet.dependent
    in_percent = shares.cells(lambda value, error: measured(100 * value, 100 * error))
    rows = list(zip(fit.breakdown, in_percent, spreads.cells(), strict=True))
    if rows:
        rows.append(("Total", "100", measured(fit.posterior.std(), fit.posterior.std_error())))
    header = ("Source", "Share of variance [%]", "Std. dev.")
    note = _BREAKDOWN_NOTE + _remarks(fit, shares=True)
    return sheet.table(f"Uncertainty of {axis_label(fit.parameter)}", header, rows, note=note)


def _correlations(fit: PostFit, most: int | None = None) -> Sheet:
    first, second = np.triu_indices(len(fit.names), 1)
    order = np.argsort(-np.abs(fit.correlation[first, second]), kind="stable")[:most]
    description = "The posterior correlation of each pair of parameters, the strongest first."
    return correlation_sheet("correlations", description, fit, first[order], second[order])


def _correlations_table(fit: PostFit, whole: bool) -> Table:
    strong = int(np.triu(np.abs(fit.correlation) >= _STRONG, 1).sum()) if whole else 0
    sheet = _correlations(fit, max(strong, _PAIR_ROWS))
    rows, pairs, note = sheet.rows(), math.comb(len(fit.names), 2), ""
    if len(rows) < pairs:
        note = f"Shown are the {len(rows):,} strongest of {pairs:,} pairs"
        note += f"; the others are within ±{_STRONG}." if whole else "; a CSV export has them all."
    return sheet.table(
        "Strongest correlations", ("Parameter", "With", "Correlation"), rows, 2, note
    )


def _alone(fit: PostFit) -> Sheet:
    found = [channel.alone for channel in fit.channels if channel.alone]
    unit, interval = fit.parameter.unit, f"central {percent(INTERVAL_CL)}"
    ends = end_columns([own.interval for own in found], unit, interval)
    return Sheet(
        "alone",
        f"The result for {fit.parameter.name} from each channel alone.",
        [Column("channel", "Channel", [channel.name for channel in fit.channels if channel.alone])],
        [column("median", "Median", found, unit), *ends],
    )


def _alone_table(fit: PostFit) -> Table:
    rows = [(channel.name, *channel.alone._cells()) for channel in fit.channels if channel.alone]
    if rows:
        post = fit.posterior
        together = Alone(post.median(), float(post.ppf_error(0.5)), post.interval())
        rows.append((_ALL_CHANNELS, *together._cells()))
    title = f"{axis_label(fit.parameter)} from each channel alone"
    return Table(title, ("Channel", "Median", "68% interval"), tuple(rows), key="alone")
