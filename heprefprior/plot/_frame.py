"""What all plots share: the styled axes, and a layout in which nothing covers anything else."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import Bbox, Transform
from numpy.typing import ArrayLike

from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.plot import _ticks
from heprefprior.plot._additions import KeptLegend, keep_fonts
from heprefprior.plot._style import (
    apply_to_frame,
    check_look,
    colour_cycle,
    draw_label,
    style_settings,
)
from heprefprior.plot._text import Wording, plain

# From Okabe and Ito's palette for the colour-blind, for styles without a colour cycle. Each colour
# goes with its own dashes and marker, which tell the curves apart in grey.
COLOURS = ("#0072b2", "#d55e00", "#000000", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
MARKERS = ("o", "s", "^", "D", "v", "P")
# The green and the yellow of limit plots, in shades that differ in lightness too.
GREEN, YELLOW = "#2ca25f", "#ffdf4f"
REGION = "#5790fc"
"""Of the bars that show a highest-density region beside these."""
THEORY = "#8c1127"
THEORY_BAND: dict[str, Any] = {"color": THEORY, "alpha": 0.25, "linewidth": 0}

# Columns and relative font size, in the order of preference.
_LEGEND_SHAPES = ((1, 1.0), (1, 0.85), (2, 0.85), (1, 0.7), (2, 0.7), (3, 0.6), (2, 0.55))
_LEGEND_SPACING: dict[str, Any] = {
    "alignment": "left",
    "frameon": False,
    "borderpad": 0.1,
    "labelspacing": 0.3,
    "columnspacing": 1.0,
    "handlelength": 1.8,
    "handletextpad": 0.5,
}
_LOWEST_LEGEND = 0.55
"""The fraction of the height that the legend leaves to the data, at least."""
_FREE_STRETCH = 1.1
"""A legend may reach lower if the y axis need grow by no more than this factor."""
_LUMA, _PALEST = (0.3, 0.59, 0.11), 0.8
_CLEARANCE = 0.03
_RATIO_HEIGHT = 0.3
_SKYLINE_POINTS = 40
_LONGEST_NAME = 28


@dataclass
class Frame:
    """Axes being drawn on, with what their layout needs to know."""

    ax: Axes
    ratio: Axes | None
    size: float
    """The font size of the legend, in points. Lines and markers scale with it."""
    label: list[Text]
    owned: bool
    """Whether the figure was made for this plot."""
    say: Wording
    """Gives the user's replacement for a text. The frame applies it to the legend, to names on an
    axis, and to the axis labels and the `texts` of every panel, so a plot seldom needs to."""
    colours: Sequence[str]
    """The style's colour cycle."""
    styled: bool
    """Whether the plot has an experiment's style."""
    _legend_keywords: dict[str, Any] = field(default_factory=dict)
    _entries: list[tuple[Any, str]] = field(default_factory=list)
    _skyline: list[tuple[Array, Array]] = field(default_factory=list)
    runaways: list[Line2D] = field(default_factory=list)
    """Curves that may leave the plot at the top. They end below any text that is in their way."""
    runaway_bands: list[tuple[Any, Array, Array, Array]] = field(default_factory=list)
    """The same for bands: what `fill_between` returned, with its x and its two edges."""
    side_panels: list[Axes] = field(default_factory=list)
    taken: list[Bbox] = field(default_factory=list)
    """Parts of the axes that the legend must not cover."""

    @property
    def width(self) -> float:
        """Of a line, in points."""
        return 0.5 + self.size / 8.5

    @property
    def panels(self) -> list[Axes]:
        """The axes, and the ratio panel if there is one."""
        return [self.ax, self.ratio] if self.ratio else [self.ax]

    @property
    def figure(self) -> Any:
        return self.ax.figure

    @property
    def to_axes(self) -> Transform:
        """From data to fractions of the axes."""
        return self.ax.transScale + self.ax.transLimits

    def _ink(self, index: int) -> str:
        """The index-th of the colours that are dark enough for a thin line."""
        dark = [c for c in self.colours if np.dot(to_rgb(c), _LUMA) < _PALEST] or self.colours
        return dark[index % len(dark)]

    def line(self, index: int, **changes: Any) -> dict[str, Any]:
        """The look of the index-th curve."""
        colour, dashes = self._ink(index), DASHES[index % len(DASHES)]
        return {"color": colour, "linestyle": dashes, "linewidth": self.width, **changes}

    def points(self, index: int = 0, **changes: Any) -> dict[str, Any]:
        """The look of the index-th set of points with error bars."""
        return {
            "color": self._ink(index),
            "marker": MARKERS[index % len(MARKERS)],
            "markersize": 0.42 * self.size,
            "markeredgewidth": 0,
            "linestyle": "none",
            "elinewidth": 0.7 * self.width,
            "capsize": 0,
            **changes,
        }

    def small_frame(self, ax: Axes, scale: float) -> "Frame":
        """A frame for smaller axes within this one. Its legend is never drawn."""
        return Frame(ax, None, scale * self.size, [], False, self.say, self.colours, self.styled)

    def set_x(self, ends: Any, *, log: bool | None = False) -> None:
        """Set the range and the scale of the x axis."""
        for panel in self.panels:
            panel.set(xscale="log" if log else "linear", xlim=ends)

    def colour_bar(self, coloured: Any, label: str) -> None:
        bar = self.figure.colorbar(coloured, ax=self.ax, pad=0.02)
        if self.styled:
            apply_to_frame(bar.ax)
            bar.ax.tick_params(which="both", left=False, right=True, direction="out")
        bar.set_label(label)
        _ticks.format_numbers(bar.ax.yaxis)
        self.side_panels.append(bar.ax)

    def entry(self, handle: Any, text: str) -> None:
        """Add to the legend. Unlike an artist's label, the text may start with an underscore."""
        if said := self.say(text):
            self._entries.append((handle, said))

    def keep_clear(self, x: ArrayLike, y: ArrayLike) -> None:
        """Keep the legend and the label above this curve."""
        xs, ys = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
        if 1 < xs.size < _SKYLINE_POINTS:  # a box may lie between two corners
            steps = np.linspace(0, xs.size - 1, _SKYLINE_POINTS * (xs.size - 1) + 1)
            xs, ys = (np.interp(steps, np.arange(xs.size), values) for values in (xs, ys))
        self._skyline.append((xs.ravel(), ys.ravel()))

    def name_x_ticks(self, places: Array, names: Sequence[str]) -> None:
        """Put names on the x axis, whose range is set."""
        lowest = self.panels[-1]
        self.ax.set_xticks(places)
        self.lay_out()
        # The labels of the y axis are still to come, and take some of the width.
        said = [self.say(plain(name, most=_LONGEST_NAME)) for name in names]
        _ticks.set_names(lowest.xaxis, places, said, 0.88 * lowest.bbox.width)

    def finish(
        self, xlabel: str, ylabel: str, *, title: str | None = None, named: str = ""
    ) -> Axes:
        """Label the axes, add the legend and make room for it. Call it with the ranges set.

        `named` is "x" or "y" if that axis has names for ticks.
        """
        lowest = self.panels[-1]
        lowest.set_xlabel(xlabel)
        self.ax.set_ylabel(ylabel)
        for ax in (*self.panels, *self.side_panels):
            for text in (ax.xaxis.label, ax.yaxis.label, *ax.texts):
                if text not in self.label:
                    text.set_text(self.say(text.get_text()))
        title = self.say(title or "") or None
        axes = {"x": lowest.xaxis, "y": self.ax.yaxis}
        numeric = [axis for name, axis in axes.items() if name not in named]
        for axis in numeric:
            _ticks.format_numbers(axis)
        self.lay_out()
        for axis in numeric:
            _ticks.thin_out(axis)
        shrink(lowest.xaxis.label, lowest.bbox.width, "width")
        for ax in (self.ax, lowest, *self.side_panels):
            shrink(ax.yaxis.label, ax.bbox.height, "height")
        self._fit_label()
        boxes = [self.box(text) for text in self.label]
        boxes = [box for box in boxes if box.y0 < 1 - _CLEARANCE]
        if self._entries or title:
            boxes += self._place_legend(title, boxes)
        KeptLegend(self.ax, self._entries, self._legend_keywords)
        if (stretch := self._stretch(boxes)) > 1:
            self.ax.set_ylim(self.ax.get_ylim()[0], self._height(stretch))
        for line in self.runaways:
            x, y = np.asarray(line.get_xydata()).T
            line.set_ydata(np.where(y < self._ceiling(x, y, boxes), y, np.nan))
        for band, x, lower, upper in self.runaway_bands:
            ceiling = min(self._ceiling(x, edge, boxes) for edge in (lower, upper))
            band.set_data(x, np.minimum(lower, ceiling), np.minimum(upper, ceiling))
        if "y" not in named:
            _ticks.format_numbers(self.ax.yaxis)
            _ticks.thin_out(self.ax.yaxis)
        return self.ax

    def lay_out(self) -> None:
        """Give the axes the size that they will have when the figure is drawn."""
        if engine := self.figure.figure.get_layout_engine():
            engine.execute(self.figure.figure)

    def widen(self, pixels: float) -> None:
        """Add to the width of the figure, unless it is the user's."""
        if self.owned and pixels > 0:
            self.figure.set_figwidth(self.figure.get_figwidth() + pixels / self.figure.dpi)

    def box(self, artist: Text | Legend) -> Bbox:
        return artist.get_window_extent().transformed(self.ax.transAxes.inverted())

    def _fit_label(self) -> None:
        """Shrink the luminosity, and then a long status, until they have room."""
        for text in reversed(self.label):
            others = [self.box(other) for other in self.label if other is not text]
            for _ in range(4):
                box = self.box(text)
                wider = Bbox.from_extents(box.x0, box.y0 + box.height / 3, box.x1, box.y1)
                if box.x1 < 1.001 and not wider.count_overlaps(others):
                    break
                text.set_fontsize(0.88 * float(text.get_fontsize()))

    def _place_legend(self, title: str | None, taken: Sequence[Bbox]) -> list[Bbox]:
        """Put the legend at the top right, or else outside. Returns its box if it is inside."""
        handles, texts = zip(*self._entries or [(Line2D([], [], visible=False), "")], strict=True)
        inward = mpl.rcParams["ytick.direction"] != "out"
        margin = max(0.9, 0.4 + inward * mpl.rcParams["ytick.major.size"] / self.size)

        def legend(columns: int, scale: float, corner: Any, anchor: tuple[float, float]) -> Legend:
            self._legend_keywords = _LEGEND_SPACING | {
                "title": title,
                "ncols": columns,
                "loc": corner,
                "bbox_to_anchor": anchor,
                "fontsize": scale * self.size,
                "title_fontsize": scale * self.size,
                "borderaxespad": margin / scale,
            }
            return Axes.legend(self.ax, handles, texts, **self._legend_keywords)

        for top in dict.fromkeys([1.0, min((box.y0 for box in taken), default=1.0)]):
            for columns, scale in _LEGEND_SHAPES:
                placed = legend(columns, scale, "upper right", (1, top))
                box = self.box(placed)
                lowest = _LOWEST_LEGEND * top
                if self._skyline and self._stretch([box]) < _FREE_STRETCH:
                    lowest /= 2
                fits = box.x0 > _CLEARANCE and box.y0 > lowest
                padded = box.padded(_CLEARANCE, _CLEARANCE / 3)
                if fits and not padded.count_overlaps([*taken, *self.taken]):
                    placed.set_in_layout(False)
                    return [box]
        outside = legend(1, min(0.7, 12 / len(texts)), "upper left", (1, 1))
        self.widen(outside.get_window_extent().width)
        return []

    def _ceiling(self, x: Array, y: Array, boxes: Sequence[Bbox]) -> float:
        """The height at which a curve must end so that it meets none of the boxes."""
        places = self.to_axes.transform(np.column_stack([x, y]))
        met = [box.y0 for box in boxes if box.padded(_CLEARANCE / 3).count_contains(places)]
        return self._height(min(met) - _CLEARANCE / 3) if met else np.inf

    def _height(self, fraction: float) -> float:
        """The y at a fraction of the axes' height."""
        return float(self.to_axes.inverted().transform((0.5, fraction))[1])

    def _stretch(self, boxes: Sequence[Bbox]) -> float:
        """The factor by which the y axis must grow for the skyline to pass under the boxes."""
        if not self._skyline:
            return 1.0
        points = np.concatenate([np.column_stack(curve) for curve in self._skyline])
        points = points[np.isfinite(points).all(axis=1)]
        x, y = self.to_axes.transform(points).T
        stretch = 1.0
        for box in boxes:
            under = (x > box.x0 - _CLEARANCE) & (x < box.x1 + _CLEARANCE)
            room = max(box.y0 - min(_CLEARANCE, box.height / 2), 0.2)
            stretch = max(stretch, y[under].max(initial=0) / room)
        return stretch


def widened(values: ArrayLike, margin: float, *, signed: bool = True) -> tuple[float, float]:
    """The range of the values with a relative margin. Unless `signed`, it stops at zero."""
    low, high = float(np.nanmin(np.asarray(values))), float(np.nanmax(np.asarray(values)))
    extra = margin * (high - low)
    return low - extra if signed else max(low - extra, 0), high + extra


def shrink(text: Text, room: float, direction: str) -> None:
    length = getattr(text.get_window_extent(), direction)
    if length > room:
        text.set_fontsize(0.97 * float(text.get_fontsize()) * room / length)


@contextmanager
def frame(look: Mapping[str, Any], *, ratio: Axes | bool = False, rows: int = 0) -> Iterator[Frame]:
    """Styled axes for the `PlotOptions` in `look`: the given ones, or those of a new figure.

    A new figure has a ratio panel if `ratio` is true, and is tall enough for `rows` lines of text.
    """
    check_look(look)
    ax, style = look["ax"], look["style"]
    if not isinstance(ax, Axes | None):
        raise InputError(f"ax must be matplotlib axes; got {ax!r}")
    say, settings = Wording(look["text"]), style_settings(style, ax)
    owned, styled = ax is None, style != "none"
    # The first figure starts the backend, which in a notebook changes the settings that make
    # figures show. That must happen outside the context, or they would be undone with the style.
    paper: dict[str, Any] = {key: settings.get(f"figure.{key}") for key in ("dpi", "facecolor")}
    figure: Any = plt.figure(layout="none", **paper) if ax is None else ax.figure
    try:
        with mpl.rc_context(settings):
            size = FontProperties(size=mpl.rcParams["legend.fontsize"]).get_size_in_points()
            lower = ratio if isinstance(ratio, Axes) else None
            if ax is None:
                inches = (rows + 9) * size / 72 if rows else 0
                ax, lower = _new_axes(figure, ratio=bool(ratio), inches=inches)
            for panel in filter(None, (ax, lower)):
                if styled:
                    apply_to_frame(panel)
                keep_fonts(panel, settings)
            label = draw_label(look, ax, size, say)
            if owned:
                figure.set_layout_engine("constrained", h_pad=size / 200, w_pad=size / 200)
            yield Frame(ax, lower, size, label, owned, say, colour_cycle(style) or COLOURS, styled)
            say.check()
    except BaseException:
        if owned:
            plt.close(figure)
        raise


def _new_axes(figure: Figure, *, ratio: bool, inches: float) -> tuple[Axes, Axes | None]:
    width, height = mpl.rcParams["figure.figsize"]
    figure.set_size_inches(width, max(height, 0.92 * width if ratio else inches))
    if not ratio:
        return figure.subplots(), None
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(1, _RATIO_HEIGHT))
    return upper, lower
