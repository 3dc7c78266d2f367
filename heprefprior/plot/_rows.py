"""The y axis of a plot that has one named row per entry."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from heprefprior._types import Array
from heprefprior.plot._frame import Frame

MAX_ROWS = 200
"""In one plot."""

_WIDEST_NAMES = 0.6
"""Relative to the width of the axes before they make room."""


def row_height(ax: Axes, count: int) -> float:
    """In points, if so many rows share the room that the legend leaves."""
    return float(0.62 * ax.bbox.height * 72 / ax.figure.dpi / count)


class Rows:
    """Names at y = 0, −1, −2 and so on, with the legend above. Set the x range first.

    In `tall` rows, what a name has in brackets goes on a line of its own. With `widen`, a new
    figure grows for long names.
    """

    def __init__(
        self, plot: Frame, names: Sequence[str], *, tall: bool = False, widen: bool = False
    ) -> None:
        self._plot, ax = plot, plot.ax
        self.y: Array = -np.arange(len(names), dtype=float)
        self.span = 0.4 - len(names), 0.6
        ax.set_ylim(self.span)
        said = [plot.say(name) for name in names]
        if tall:
            said = [name if "$" in name else name.replace(" (", "\n(") for name in said]
        ax.set_yticks(self.y, said)
        ax.yaxis.set_minor_locator(ticker.NullLocator())
        size = float(ax.get_yticklabels()[0].get_fontsize())
        narrow = size * _WIDEST_NAMES * ax.bbox.width / max(self._widest_name(), 1)
        self.size = max(min(plot.size, row_height(ax, len(names)), narrow), 1)
        """The font size of the names."""
        ax.tick_params(axis="y", length=0, labelsize=self.size)
        plot.keep_clear(ax.get_xlim(), 0.6)
        if widen:
            plot.widen(self._widest_name() - 0.15 * plot.figure.bbox.width)

    def _widest_name(self) -> float:
        return max(label.get_window_extent().width for label in self._plot.ax.get_yticklabels())

    def band(self, low: float, high: float, colour: str, alpha: float | None = None) -> Any:
        """Shade a range behind all the rows."""
        return self._plot.ax.fill_betweenx(self.span, low, high, color=colour, alpha=alpha, lw=0)

    def line(self, x: float, colour: str) -> None:
        """Draw a dotted line across all the rows."""
        self._plot.ax.plot([x, x], self.span, ":", color=colour, linewidth=0.5 * self._plot.width)

    def write(self, y: float, text: str, scale: float = 1.0) -> None:
        """Write at the right end of a row."""
        place = {"ha": "right", "va": "center", "transform": self._plot.ax.get_yaxis_transform()}
        self._plot.ax.text(0.97, y, text, place, size=scale * self.size)
