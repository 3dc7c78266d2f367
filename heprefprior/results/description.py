"""What is in an input file, and what is wrong with it."""

from dataclasses import dataclass, replace

from heprefprior._files import InputFile
from heprefprior.model.binned import Parameter
from heprefprior.results.tables import Report, Row, Table, Tabulated, rounded

_BRANCHES_SHOWN = 40
_NONE = "-"


@dataclass(frozen=True)
class SampleSummary:
    name: str
    role: str
    events: float | None
    """Expected in all bins, at the centres; a signal's at the parameter's reference value."""
    mc_events: float | None = None
    """The effective number of Monte Carlo events, (Σw)²/Σw²; None without errors."""
    systematics: int | None = None
    """The number of nuisance parameters that act on it, apart from MC statistics."""
    scaling: tuple[str, ...] = ()
    """The parameters of interest that multiply it, unless the model has one linear parameter."""


@dataclass(frozen=True)
class AxisSummary:
    label: str
    bins: int
    range: tuple[float, float] | None
    """From the first edge to the last; None for categories."""


@dataclass(frozen=True)
class ChannelSummary:
    name: str
    bins: int | None
    observed: float | None
    samples: tuple[SampleSummary, ...]
    least_mc_events: float | None = None
    """The effective number of Monte Carlo events of the summed background in its poorest bin."""
    axes: tuple[AxisSummary, ...] = ()
    """Empty if the input does not say what the bins are."""


@dataclass(frozen=True)
class NuisanceSummary:
    name: str
    prior: str
    nominal: float
    bounds: tuple[float | None, float | None]
    """None is an open end."""
    fixed: bool
    mc_stat: bool
    effects: tuple[str, ...]
    """Among "normalisation", "shape", "factor" and "per bin"."""
    groups: tuple[str, ...]


@dataclass(frozen=True)
class HistogramSummary:
    key: str
    kind: str
    bins: tuple[int, ...]
    """Per axis."""
    events: float | None
    """Without under- and overflow; None if it is not finite, or hidden because of `blind`."""
    mc_events: float | None
    """None without Sumw2."""
    axes: tuple[AxisSummary, ...] = ()


@dataclass(frozen=True)
class TreeSummary:
    key: str
    kind: str
    entries: int
    branches: tuple[str, ...]


@dataclass(frozen=True)
class Hypothesis:
    """A patch of a patch set, or a mass of an analysis file."""

    name: str
    coordinates: tuple[float | str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Description(Tabulated):
    """An input of any format. What does not apply to the format is empty."""

    format: str
    parameter: Parameter | None = None
    channels: tuple[ChannelSummary, ...] = ()
    nuisances: tuple[NuisanceSummary, ...] = ()
    histograms: tuple[HistogramSummary, ...] = ()
    trees: tuple[TreeSummary, ...] = ()
    other_objects: tuple[tuple[str, str], ...] = ()
    """The key and the class of all else in a ROOT file."""
    measurements: tuple[str, ...] = ()
    coordinate_names: tuple[str, ...] = ()
    """What the coordinates of the hypotheses are."""
    hypotheses: tuple[Hypothesis, ...] = ()
    problems: tuple[str, ...] = ()
    refusal: str | None = None
    """Why `load` would refuse this model with these options."""
    inputs: tuple[InputFile, ...] = ()
    parameters: tuple[Parameter, ...] = ()
    """All the parameters of interest, of which `parameter` is the first."""

    def _report(self) -> Report:
        tables = (
            _with_axes(
                Table(
                    "Channels",
                    ("channel", "bins", "observed", "background", "signal", "fewest MC events"),
                    tuple(map(_channel_row, self.channels)),
                ),
                [channel.axes for channel in self.channels],
            ),
            Table(
                "Samples",
                ("channel", "sample", "role", "events", "MC events", "systematics"),
                tuple(
                    (c.name, s.name, _role(s), *map(_text, (s.events, s.mc_events, s.systematics)))
                    for c in self.channels
                    for s in c.samples
                ),
                names=3,
            ),
            Table(
                "Nuisance parameters",
                ("name", "prior", "effect"),
                tuple(_nuisance_row(n) for n in self.nuisances if not n.mc_stat),
                names=3,
            ),
            _with_axes(
                Table(
                    "Histograms",
                    ("key", "class", "bins", "events", "MC events"),
                    tuple(map(_histogram_row, self.histograms)),
                    names=2,
                ),
                [histogram.axes for histogram in self.histograms],
            ),
            Table(
                "Trees",
                ("key", "class", "entries", "branches"),
                tuple((t.key, t.kind, str(t.entries), str(len(t.branches))) for t in self.trees),
                names=2,
            ),
            Table("Other objects", ("key", "class"), self.other_objects, names=2),
            Table(
                "Signal hypotheses",
                ("name", *self.coordinate_names),
                tuple((h.name, *map(_text, h.coordinates)) for h in self.hypotheses),
            ),
        )
        return Report(
            tuple(table for table in tables if table.rows),
            notes=self._notes(),
            alerts=() if self.refusal is None else (self.refusal,),
            warnings=self.problems,
        )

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


def _role(sample: SampleSummary) -> str:
    return sample.role + f" × {'*'.join(sample.scaling)}" * bool(sample.scaling)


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
