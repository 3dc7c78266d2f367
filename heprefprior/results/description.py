"""What is in an input file, and what is wrong with it."""

from dataclasses import dataclass, replace

from heprefprior._files import InputFile
from heprefprior.model.binned import Parameter
from heprefprior.results.tables import Report, Row, Table, Tabulated, rounded

_BRANCHES_SHOWN = 40
_ROWS_IN_BRIEF = 30
_NONE = "-"


@dataclass(frozen=True)
class SampleSummary:
    """A sample in one channel, as `inspect` finds it. What cannot be known is None.

    Attributes:
        name: the name of the sample.
        role: "signal" or "background".
        events: the number expected in all bins, with the nuisance parameters at their centres. A
            signal's is at the reference value of the parameter of interest.
        mc_events: the effective number of Monte Carlo events, (Σw)²/Σw². It is None without errors.
        systematics: the number of nuisance parameters that act on it, apart from MC statistics.
        scaling: the parameters of interest that multiply it, unless the model has one linear
            parameter.

    Example:
        >>> import heprefprior as hrp
        >>> found = hrp.inspect("examples/datacard_counting.txt")
        >>> sample = found.channels[0].samples[0]
        >>> sample.name, sample.role, sample.events
        ('signal', 'signal', 6.0)
    """

    name: str
    role: str
    events: float | None
    mc_events: float | None = None
    systematics: int | None = None
    scaling: tuple[str, ...] = ()


@dataclass(frozen=True)
class AxisSummary:
    """An axis of a histogram or of a channel, as `inspect` finds it.

    Attributes:
        label: the label of the axis, which may be empty.
        bins: the number of its bins.
        range: the first edge and the last. It is None for categories.

    Example:
        >>> import heprefprior as hrp
        >>> (axis,) = hrp.inspect("examples/single_top.yaml").channels[0].axes
        >>> axis.bins > 1, axis.range[0] < axis.range[1]
        (True, True)
    """

    label: str
    bins: int
    range: tuple[float, float] | None


@dataclass(frozen=True)
class ChannelSummary:
    """A channel, as `inspect` finds it. What cannot be known is None.

    Attributes:
        name: the name of the channel.
        bins: the number of its bins.
        observed: the sum of its counts. It is None if the channel is blind.
        samples: a `SampleSummary` for each sample.
        least_mc_events: the effective number of Monte Carlo events of the summed background, in the
            bin that has the fewest.
        axes: an `AxisSummary` for each axis. It is empty if the input does not say what the bins
            are.

    Example:
        >>> import heprefprior as hrp
        >>> found = hrp.inspect("examples/datacard_counting.txt")
        >>> {channel.name: channel.observed for channel in found.channels}
        {'signal_region': 14.0, 'top_control': 212.0}
    """

    name: str
    bins: int | None
    observed: float | None
    samples: tuple[SampleSummary, ...]
    least_mc_events: float | None = None
    axes: tuple[AxisSummary, ...] = ()


@dataclass(frozen=True)
class NuisanceSummary:
    """A nuisance parameter, as `inspect` finds it.

    Attributes:
        name: the name of the parameter.
        prior: its prior, in words.
        nominal: its nominal value.
        bounds: the two ends of its range. None is an open end.
        fixed: whether it is held at its nominal value.
        mc_stat: whether it stands for the Monte Carlo statistics of a bin.
        effects: what it changes, among "normalisation", "shape", "factor" and "per bin".
        groups: the groups of systematics that it belongs to.

    Example:
        >>> import heprefprior as hrp
        >>> found = hrp.inspect("examples/datacard_counting.txt")
        >>> sorted(own.name for own in found.nuisances if "experiment" in own.groups)
        ['efficiency', 'lumi']
    """

    name: str
    prior: str
    nominal: float
    bounds: tuple[float | None, float | None]
    fixed: bool
    mc_stat: bool
    effects: tuple[str, ...]
    groups: tuple[str, ...]


@dataclass(frozen=True)
class HistogramSummary:
    """A histogram in a ROOT file, as `inspect` finds it.

    Attributes:
        key: its path in the file.
        kind: its ROOT class, such as "TH1D".
        bins: the number of bins on each axis.
        events: its sum without underflow and overflow. It is None if that is not finite, or is
            hidden because of `blind`.
        mc_events: the effective number of Monte Carlo events. It is None without Sumw2.
        axes: an `AxisSummary` for each axis.

    Example:
        >>> import heprefprior as hrp
        >>> found = hrp.inspect("data/single_top.root")
        >>> "ttbar" in [histogram.key for histogram in found.histograms]
        True
    """

    key: str
    kind: str
    bins: tuple[int, ...]
    events: float | None
    mc_events: float | None
    axes: tuple[AxisSummary, ...] = ()


@dataclass(frozen=True)
class TreeSummary:
    """An ntuple in a ROOT file, as `inspect` finds it.

    Attributes:
        key: its path in the file.
        kind: its ROOT class, such as "TTree".
        entries: the number of its entries.
        branches: the names of its branches.

    Example:
        >>> import heprefprior as hrp
        >>> tree = hrp.inspect("data/ntuples/data.root").trees[0]
        >>> tree.entries > 0, len(tree.branches) > 0
        (True, True)
    """

    key: str
    kind: str
    entries: int
    branches: tuple[str, ...]


@dataclass(frozen=True)
class Hypothesis:
    """A signal hypothesis: a patch of a patch set, or a mass of an analysis file.

    Attributes:
        name: the name of the patch, or the mass as it was given.
        coordinates: one value for each of the description's `coordinate_names`.

    Example:
        >>> import heprefprior as hrp
        >>> hrp.inspect("examples/mass_scan.yaml").hypotheses[0].name
        '200'
    """

    name: str
    coordinates: tuple[float | str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Description(Tabulated):
    """What is in an input of any format, and what is wrong with it.

    `heprefprior.inspect` makes it, and it prints as tables. What does not apply to the format is
    empty.

    Attributes:
        format: the name of the format.
        parameter: the parameter of interest, or the first of several.
        parameters: all the parameters of interest.
        channels: a `ChannelSummary` for each channel.
        nuisances: a `NuisanceSummary` for each nuisance parameter.
        histograms: a `HistogramSummary` for each histogram in a ROOT file.
        trees: a `TreeSummary` for each ntuple in it.
        other_objects: the key and the class of all else in it.
        measurements: the names of a workspace's measurements.
        hypotheses: a `Hypothesis` for each signal that the input offers.
        coordinate_names: what the coordinates of those hypotheses are.
        problems: the warnings that `load` would give.
        refusal: why `load` would refuse this model with these options, or None if it would not.
        inputs: the files that were read, each with its `name` and its `checksum`.

    Example:
        >>> import heprefprior as hrp
        >>> found = hrp.inspect("examples/datacard_counting.txt")
        >>> len(found.channels), found.refusal
        (2, None)
    """

    format: str
    parameter: Parameter | None = None
    channels: tuple[ChannelSummary, ...] = ()
    nuisances: tuple[NuisanceSummary, ...] = ()
    histograms: tuple[HistogramSummary, ...] = ()
    trees: tuple[TreeSummary, ...] = ()
    other_objects: tuple[tuple[str, str], ...] = ()
    measurements: tuple[str, ...] = ()
    coordinate_names: tuple[str, ...] = ()
    hypotheses: tuple[Hypothesis, ...] = ()
    problems: tuple[str, ...] = ()
    refusal: str | None = None
    inputs: tuple[InputFile, ...] = ()
    parameters: tuple[Parameter, ...] = ()

    def _report(self) -> Report:
        channels = Table(
            "Channels",
            ("channel", "bins", "observed", "background", "signal", "fewest MC events"),
            tuple(map(_channel_row, self.channels)),
        )
        samples = tuple(_sample_row(c.name, s) for c in self.channels for s in c.samples)
        header = ("channel", "sample", "role", "events", "MC events", "systematics")
        nuisances = tuple(_nuisance_row(n) for n in self.nuisances if not n.mc_stat)
        rows = tuple(map(_histogram_row, self.histograms))
        histograms = Table("Histograms", ("key", "class", "bins", "events", "MC events"), rows, 2)
        trees = tuple((t.key, t.kind, str(t.entries), str(len(t.branches))) for t in self.trees)
        hypotheses = tuple((h.name, *map(_text, h.coordinates)) for h in self.hypotheses)
        tables = (
            _with_axes(channels, [channel.axes for channel in self.channels]),
            Table("Samples", header, samples, names=3),
            Table("Nuisance parameters", ("name", "prior", "effect"), nuisances, names=3),
            _with_axes(histograms, [histogram.axes for histogram in self.histograms]),
            Table("Trees", ("key", "class", "entries", "branches"), trees, names=2),
            Table("Other objects", ("key", "class"), self.other_objects, names=2),
            Table("Signal hypotheses", ("name", *self.coordinate_names), hypotheses),
        )
        return Report(
            tuple(table for table in tables if table.rows),
            notes=self._notes(),
            alerts=() if self.refusal is None else (self.refusal,),
            warnings=self.problems,
        )

    def _brief(self) -> Report:
        """What a model shows of itself in a notebook."""
        whole, rest = self._report(), "heprefprior.inspect shows them all"
        return replace(whole, tables=tuple(own.cut(_ROWS_IN_BRIEF, rest) for own in whole.tables))

    def _notes(self) -> tuple[str, ...]:
        notes = [f"Format: {self.format}."]
        if names := [own.name + " (signed)" * own.signed for own in self.parameters]:
            notes.append(f"Parameter{'s' * (len(names) > 1)} of interest: {', '.join(names)}.")
        if self.measurements:
            notes.append(f"Measurements: {', '.join(self.measurements)}.")
        if per_bin := sum(n.mc_stat and not n.fixed for n in self.nuisances):
            notes.append(f"Further parameters, for Monte Carlo statistics: {per_bin}.")
        for tree in self.trees:
            shown = ", ".join(tree.branches[:_BRANCHES_SHOWN])
            more = len(tree.branches) - _BRANCHES_SHOWN
            rest = f" and {more} more, which --json lists" if more > 0 else ""
            notes.append(f"Branches of {tree.key}: {shown}{rest}.")
        return tuple(notes)


def _text(value: float | str | None) -> str:
    if value is None or isinstance(value, str):
        return value or _NONE
    return f"{value:.0f}" if value % 1 == 0 and abs(value) < 1e15 else rounded(value)


def _sample_row(channel: str, sample: SampleSummary) -> Row:
    role = sample.role + f" × {'*'.join(sample.scaling)}" * bool(sample.scaling)
    numbers = (sample.events, sample.mc_events, sample.systematics)
    return (channel, sample.name, role, *map(_text, numbers))


def _with_axes(table: Table, axes: list[tuple[AxisSummary, ...]]) -> Table:
    """The table with a last column of ranges, if any row has axes."""
    if not any(axes):
        return table
    cells = (" × ".join(map(_axis_text, own)) or _NONE for own in axes)
    rows = tuple((*row, cell) for row, cell in zip(table.rows, cells, strict=True))
    return replace(table, header=(*table.header, "range"), rows=rows)


def _axis_text(axis: AxisSummary) -> str:
    extent = "categories" if axis.range is None else "{:.8g} to {:.8g}".format(*axis.range)
    return f"{axis.label}: {extent}" if axis.label else extent


def _histogram_row(own: HistogramSummary) -> Row:
    return own.key, own.kind, "×".join(map(str, own.bins)), _text(own.events), _text(own.mc_events)


def _channel_row(channel: ChannelSummary) -> Row:
    def total(role: str) -> float | None:
        events = [sample.events for sample in channel.samples if sample.role == role]
        return None if None in events else sum(value or 0.0 for value in events)

    numbers = (channel.bins, channel.observed, total("background"), total("signal"))
    return (channel.name, *map(_text, (*numbers, channel.least_mc_events)))


def _nuisance_row(nuisance: NuisanceSummary) -> Row:
    low, high = nuisance.bounds
    prior = nuisance.prior
    if nuisance.fixed:
        prior = f"fixed at {nuisance.nominal:g}"
    elif (low, high) != (None, None):
        start = "(-∞" if low is None else f"[{low:g}"
        prior += f" on {start}, " + ("∞)" if high is None else f"{high:g}]")
    return nuisance.name, prior, ", ".join(nuisance.effects) or "none"
