"""The x axis of a plot of yields: which bins it shows, where they lie and what they are called."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from heprefprior._checks import number
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.channel import Axis, Channel
from heprefprior.plot import _ticks
from heprefprior.plot._frame import Frame
from heprefprior.plot._inputs import require_names
from heprefprior.plot._text import axis_title, plain
from heprefprior.results.postfit import FitChannel
from heprefprior.results.prediction import Prediction

AnyChannel: TypeAlias = Channel | FitChannel

_FEW_BINS = 12
"""Up to this many, each bin has its number under it."""
_WIDEST_LAST = 0.4
"""A last bin is shortened if it takes more of the axis, and is far wider than any other."""
_UNIT = re.compile(r"\[([^\[\]$]+)\]\s*$|\((\w?eV)\)\s*$")


@dataclass(frozen=True, eq=False)
class Bins:
    """The bins of one channel, of its projection on one axis, or of several channels in a row."""

    span: slice
    """Where the channels are in arrays over the model's bins."""
    label: str
    size: int
    edges: Array | None = None
    """None if the bins are not along a numerical axis."""
    names: Sequence[str] = ()
    """Of the bins, or of the runs of bins that have the `lengths`."""
    lengths: Sequence[int] = ()
    projection: tuple[tuple[int, ...], int] | None = None
    """The shape of the channel's grid, and the axis that is kept."""
    log: bool = False
    channel: str = ""
    """The name of the channel, if there is just one."""
    title: str = ""
    factors: Array | float = 1.0
    """What turns events into the heights that are drawn."""
    y_label: str = "Events"

    def of(self, values: Array) -> Array:
        """An array over the span, (..., bins), summed over the axes that are not shown."""
        if self.projection is None:
            return values
        shape, kept = self.projection
        others = tuple(axis - len(shape) for axis in range(len(shape)) if axis != kept)
        return np.asarray(values.reshape(*values.shape[:-1], *shape).sum(axis=others))

    def part(self, whole: Prediction) -> Prediction:
        """The yields in these bins, from those of the whole model."""
        if self.projection is not None:
            return whole.projections[self.channel][self.projection[1]]
        total, background, signal = whole.total, whole.background, whole.signal
        samples = {name: moments[self.span] for name, moments in whole.samples.items()}
        return Prediction(total[self.span], background[self.span], signal[self.span], samples)

    @property
    def places(self) -> Array:
        """The edges as they are drawn."""
        if self.edges is None:
            return np.linspace(0.5, self.size + 0.5, self.size + 1)
        widths = np.diff(self.edges)
        if self.log or self.size < 3 or widths[-1] < _WIDEST_LAST * widths.sum():
            return self.edges
        if widths[-1] < 3 * widths[:-1].max():
            return self.edges
        shortened = max(widths[:-1].max(), 0.2 * widths[:-1].sum())
        return np.append(self.edges[:-1], self.edges[-2] + shortened)

    def per(self, width: bool | float) -> "Bins":
        """The same bins, with the events per that width, or per bin if it is false."""
        found = _UNIT.search(self.label)
        unit = (found[1] or found[2]) if found else ""
        widths = None if self.edges is None else np.diff(self.edges)
        if width is False:
            if widths is not None and unit and np.allclose(widths, widths[0], rtol=1e-4, atol=0):
                return replace(self, y_label=f"Events / {widths[0]:.4g} {unit}")
            return replace(self, y_label="Events / bin")
        if widths is None:
            raise InputError("per_width needs one channel, or a projection, with a numerical axis")
        step = 1.0 if width is True else number(width, "per_width", above=0)
        per = (unit or "unit") if step == 1 else f"{step:g} {unit}".strip()
        return replace(self, factors=step / widths, y_label=f"Events / {per}")

    def finish(self, plot: Frame, title: Sequence[str]) -> Axes:
        """Set the ticks and finish the plot."""
        plot.set_x(self.places[[0, -1]], log=self.log)
        ordinary = self.places is self.edges
        if self.edges is None:
            self._name(plot)
        elif not ordinary:
            self._mark_shortened(plot, self.edges)
        lines = "\n".join([self.title, *title])
        plot.finish(self.label, self.y_label, title=lines, named="" if ordinary else "x")
        if self.lengths:
            self._divide(plot)
        return plot.ax

    def _divide(self, plot: Frame) -> None:
        """Draw lines between the runs of bins. They stop below the legend."""
        legend, height = plot.ax.get_legend(), 0.6
        if legend is not None and (box := plot.box(legend)).x0 < 1:
            height = min(height, box.y0 - 0.01)
        look: dict[str, Any] = {"color": "#555555", "lw": 0.35 * plot.width, "ls": (0, (4, 3))}
        for panel in plot.panels:
            top, across = height if panel is plot.ax else 1, panel.get_xaxis_transform()
            panel.vlines(np.cumsum(self.lengths)[:-1] + 0.5, 0, top, transform=across, **look)

    def _name(self, plot: Frame) -> None:
        numbers = np.arange(1.0, self.size + 1)
        for panel in plot.panels:
            panel.xaxis.set_minor_locator(ticker.NullLocator())
            _ticks.format_integers(panel.xaxis)
            if self.lengths:
                panel.tick_params(axis="x", length=0)
        if self.lengths:
            ends = np.cumsum(self.lengths) + 0.5
            plot.name_x_ticks(ends - np.divide(self.lengths, 2), self.names)
        elif self.names or self.size <= _FEW_BINS:
            plot.name_x_ticks(numbers, self.names or [f"{n:.0f}" for n in numbers])

    def _mark_shortened(self, plot: Frame, edges: Array) -> None:
        """Break the axis in the last bin, whose far edge keeps its true number."""
        low, high, end = self.places[[0, -2, -1]]
        ticks = _ticks.round_values(low, high, 5)
        texts = [*_ticks.WholeNumbers().format_ticks(list(ticks)), _ticks.WholeNumbers()(edges[-1])]
        for panel in plot.panels:
            panel.set_xticks([*ticks, end], texts)
            panel.xaxis.set_minor_locator(ticker.NullLocator())
            slashes = (high + end) / 2 + (end - low) * np.array([-0.006, 0.006])
            look: dict[str, Any] = {"marker": (2, 0, -25), "ms": 0.8 * plot.size, "ls": "none"}
            look |= {"color": "black", "mew": 0.6 * plot.width, "clip_on": False, "zorder": 5}
            panel.plot(slashes, [0, 0], transform=panel.get_xaxis_transform(), **look)


def chosen_bins(
    channels: Sequence[AnyChannel], name: str | None, projection: int | str | None, *, log: bool
) -> Bins:
    """The bins that a plot's arguments ask for."""
    sizes = [c.size if isinstance(c, Channel) else c.observed.size for c in channels]
    known = [channel.name for channel in channels]
    require_names([] if name is None else [name], known, "the model has no channel")
    if name is None and len(channels) > 1:
        if projection is not None:
            raise InputError(f"a projection is of one channel; name it: {', '.join(known)}")
        bins = Bins(slice(None), "", sum(sizes), None, known, sizes)
    else:
        index = 0 if name is None else known.index(name)
        span = slice(sum(sizes[:index]), sum(sizes[: index + 1]))
        bins = _one_channel(channels[index], span, projection)
        title = plain(known[index]) if len(channels) > 1 else ""
        bins = replace(bins, log=log, channel=known[index], title=title)
    if log and (bins.edges is None or bins.edges[0] <= 0):
        raise InputError("log_x needs one channel with a numerical axis that starts above 0")
    return bins


def _one_channel(channel: AnyChannel, span: slice, projection: int | str | None) -> Bins:
    size, label = span.stop - span.start, axis_title(channel.axis_label).strip()
    if projection is not None:
        kept = _axis_number(channel, projection)
        axis, grid = channel.axes[kept], (tuple(a.size for a in channel.axes), kept)
        label = axis_title(axis.label).strip() or f"Axis {kept}"
        return Bins(span, label, axis.size, axis.edges, axis.categories or (), (), grid)
    titles = [axis.label for axis in channel.axes]
    if len(titles) == 2 and all(titles) and channel.axis_label == " × ".join(titles):
        slow, fast = channel.axes
        label = f"{axis_title(fast.label)} in slices of {axis_title(slow.label)}"
        return Bins(span, label, size, None, _slice_names(slow), [fast.size] * slow.size)
    if channel.edges is None and not channel.bin_labels:
        label = f"Bin of {label}" if label else "Bin"
    return Bins(span, label, size, channel.edges, channel.bin_labels or ())


def _axis_number(channel: AnyChannel, projection: int | str) -> int:
    labels = [axis.label for axis in channel.axes]
    if not labels:
        raise InputError(f"channel {channel.name!r} has only one axis, so it has no projection")
    for keys in (labels, list("xyz")[: len(labels)], list(range(len(labels)))):
        if isinstance(projection, str | int) and projection in keys:
            return keys.index(projection)  # type: ignore[arg-type]
    raise InputError(
        f"projection must be the number of an axis from 0, its letter or its label; got "
        f"{projection!r}. The axes of {channel.name!r} are {', '.join(map(repr, labels))}"
    )


def _slice_names(axis: Axis) -> Sequence[str]:
    if axis.edges is None:
        return axis.categories or ()
    return [f"{low:g}–{high:g}".replace("-", "−") for low, high in pairwise(axis.edges)]
