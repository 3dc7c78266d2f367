"""Drawing a stack of yields with its band, the data, and their comparison in a lower panel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import matplotlib as mpl
import mplhep
import numpy as np
from hist.intervals import poisson_interval
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.patches import Patch
from scipy.special import xlogy

from heprefprior._types import Array, Mask
from heprefprior.errors import InputError
from heprefprior.plot import _ticks
from heprefprior.plot._bins import Bins
from heprefprior.plot._frame import Frame
from heprefprior.results.prediction import Moments

Panel: TypeAlias = Literal["ratio", "background", "pulls", "none"]
PANELS: tuple[Panel, ...] = ("ratio", "background", "pulls", "none")

_BAND: dict[str, Any] = {"facecolor": "none", "edgecolor": "#222222", "lw": 0, "alpha": 0.65}
_MOST_EMPTY = 15
"""With more empty bins than this, their error bars would hide the stack, and are left out."""
_WIDEST_RATIO, _WIDEST_PULL = 5.5, 6.0
"""Single values beyond these are shown as arrows, so that the others stay legible."""
_FEWEST_EVENTS = 0.01
"""A logarithmic axis does not follow the prediction further down, unless all of it is lower."""


@dataclass(frozen=True, eq=False)
class Layer:
    label: str
    yields: Array
    colour: Any


def palette(least: int) -> tuple[str, list[str]]:
    """The reddest colour of the style's cycle, for the signal, and the others in their order.

    Petroff's ten colours, which ATLAS and CMS recommend, stand in for a cycle with fewer than
    `least` colours, and for matplotlib's default one.
    """
    cycle = [to_hex(c) for c in mpl.rcParams["axes.prop_cycle"].by_key().get("color", [])]
    if len(cycle) < least or cycle == [to_hex(c) for c in mpl.color_sequences["tab10"]]:
        cycle = [to_hex(colour) for colour in mpl.color_sequences["petroff10"]]
    red = cycle.pop(int(np.argmax(np.array([to_rgb(c) for c in cycle]) @ [1, -2, -1])))
    return red, cycle


def _drawn(counts: Array) -> Mask:
    return (counts > 0) | (np.count_nonzero(counts == 0) <= _MOST_EMPTY)


def _garwood(counts: Array) -> Array:
    """The distances to the ends of the 68% intervals, (2, bins)."""
    low, high = poisson_interval(counts)
    return np.maximum([counts - np.nan_to_num(low), high - counts], 0)


def pulls(counts: Array, mean: Array, variance: Array) -> Array:
    """The signed root of the Poisson deviance, for a mean b that is known with a variance v:

    Z² = 2 [n ln(n/m) + a ln(a/(m a/b))], with a = b²/v and m = b (n + a)/(b + a).

    It is (n − b)/√(b + v) for large counts, and does not overstate one event on a small mean.
    """
    with np.errstate(all="ignore"):
        shift = (counts - mean) * variance / (mean**2 + mean * variance)  # m/b − 1
        exact = ~(variance > 1e-12 * mean) | (mean == 0)
        fitted = np.where(exact, mean, mean * (1 + shift))
        constraint = np.where(exact, counts - mean, mean**2 / variance * np.log1p(shift))
        squared = 2 * (xlogy(counts, counts) - xlogy(counts, fitted) - constraint)
    return np.asarray(np.sign(counts - mean) * np.sqrt(np.maximum(squared, 0)))


def panels(ax: Axes | Sequence[Axes] | None, *, lower: bool) -> tuple[Axes | None, Axes | bool]:
    """The user's axes, as `frame` takes them. `lower` says if a new figure has a lower panel."""
    if not isinstance(ax, Sequence | np.ndarray):
        return ax, ax is None and lower
    if len(ax) != 2 or not all(isinstance(panel, Axes) for panel in ax):
        raise InputError(f"ax must be matplotlib axes, or a pair of them; got {ax!r}")
    return ax[0], ax[1]


class Histograms:
    """Draws arrays over the bins with mplhep. What goes on the upper axes is given in events."""

    def __init__(self, plot: Frame, bins: Bins) -> None:
        self.plot, self.edges, self.factors = plot, bins.places, bins.factors
        plot.set_x(self.edges[[0, -1]], log=bins.log)
        self._bin_width = plot.ax.bbox.width * 72 / plot.figure.dpi / bins.size  # in points

    def _draw(self, ax: Axes, values: Any, kind: str, **look: Any) -> list[Any]:
        """Returns one artist per histogram."""
        made = mplhep.histplot(values, self.edges, histtype=kind, ax=ax, flow="none", **look)
        return [artists[0] for artists in made]

    def outline(self, values: Array, panel: Axes | None = None, **look: Any) -> Any:
        ax, heights = (panel, values) if panel else (self.plot.ax, values * self.factors)
        return self._draw(ax, heights, "step", yerr=False, edges=False, **look)[0]

    def band(self, mean: Array, std: Array, panel: Axes | None = None) -> Any:
        ax, scale = (panel, 1) if panel else (self.plot.ax, self.factors)
        errors = np.array([np.minimum(std, mean), std]) * scale
        hatch = "/" * round(np.clip(24 / ax.bbox.width * ax.figure.dpi, 3, 6))
        return self._draw(ax, mean * scale, "band", yerr=errors, hatch=hatch, **_BAND)[0]

    def stack(self, layers: Sequence[Layer], heights: Sequence[Array]) -> None:
        """Stack the layers from the bottom up, with these heights in place of their yields."""
        lines = min(0.3 * self.plot.width, 0.05 * self._bin_width)
        look = {"color": [to_hex(layer.colour, keep_alpha=True) for layer in layers], "lw": lines}
        scaled = [values * self.factors for values in heights]
        patches = self._draw(self.plot.ax, scaled, "fill", stack=True, ec="#222222", **look)
        for layer, patch in zip(reversed(layers), patches, strict=True):
            if (layer.yields > 0).any():
                self.plot.entry(patch, layer.label)
            else:
                self.plot.entry(Patch(visible=False), f"{layer.label} (subtracted)")

    def _points(self, ax: Axes, counts: Array, factors: Array | float) -> Any:
        """Draw the counts times the factors. Dots and bars are thinner where bins are narrow."""
        look = self.plot.points(color="black", zorder=3)
        for key, share, least in (("markersize", 0.9, 0.4), ("elinewidth", 0.15, 0.2)):
            look[key] = np.clip(share * self._bin_width, least * look[key], look[key])
        values = np.where(_drawn(counts), counts * factors, np.nan)
        widths = np.diff(self.edges)
        uneven = not np.allclose(widths, widths[0], rtol=1e-3, atol=0)
        errors = _garwood(counts) * np.nan_to_num(factors)
        return self._draw(ax, values, "errorbar", yerr=errors, xerr=uneven, **look)[0]

    def data(self, counts: Array) -> Array:
        """Draw the counts with Garwood's intervals, and return the upper ends of these."""
        label = "Data" if _drawn(counts).all() else "Data (non-empty bins)"
        self.plot.entry(self._points(self.plot.ax, counts, self.factors), label)
        return np.asarray(_drawn(counts) * (counts + _garwood(counts)[1]))

    def log_floor(self, total: Array, others: Sequence[Array], counts: Array | None) -> float:
        """The least height that a logarithmic axis has to show.

        That is every count, the total wherever it is not negligible, and the peak of each of the
        `others` if it is within a factor of 30 below these.
        """
        seen = total >= _FEWEST_EVENTS * min(1.0, total.max())
        floor = (total * self.factors)[seen & (total > 0)].min(initial=np.inf)
        if counts is not None:
            floor = (counts * self.factors)[counts > 0].min(initial=floor)
        peaks = [(values * self.factors).max() for values in others]
        return float(min([floor, *(peak for peak in peaks if peak > floor / 30)]))

    def set_heights(self, shown: Sequence[Array], floor: float | None) -> None:
        """Fit the y axis to all that is shown. It is logarithmic if there is a `floor`."""
        plot, heights = self.plot, np.array(shown) * self.factors
        lowest, top = heights.min(), heights.max() if heights.max() > 0 else 1.0
        if floor is not None:
            plot.ax.set(yscale="log", ylim=(min(floor, top) / 3, 2 * top))
        elif lowest < 0:
            plot.ax.set_ylim(lowest - 0.06 * (top - lowest), 1.08 * top)
            plot.ax.hlines(0, *self.edges[[0, -1]], color="#444444", linewidth=0.4 * plot.width)
        else:
            plot.ax.set_ylim(0, 1.08 * top)
        plot.keep_clear(np.repeat(self.edges, 2)[1:-1], np.repeat(heights.max(axis=0), 2))

    def pulls(self, panel: Axes, values: Array) -> None:
        reach = float(np.clip(1.15 * np.abs(values).max(), 2.9, _WIDEST_PULL))
        self._draw(panel, np.clip(values, -reach, reach), "fill", color="#94a4a2", lw=0)
        for level in (-2, 2):
            panel.axhline(level, color="#666666", linewidth=0.4 * self.plot.width, linestyle=":")
        self._arrows(panel, values, (-reach, reach))
        self.finish_panel(panel, "Pull", 0, (-reach, reach))

    def ratio(self, panel: Axes, counts: Array | None, band: Moments, label: str) -> None:
        """The counts and the band, both over the band's mean."""
        filled = band.mean > 0
        factors = 1 / np.where(filled, band.mean, np.nan)
        spread = np.nan_to_num(band.std * factors)
        if spread.any():
            self.band(np.ones(spread.size), spread, panel)
        # Room for the usual band, and for every point with an error bar of the usual length.
        reach = 1.3 * np.quantile(spread[filled], 0.75) if filled.any() else 1.0
        ceiling = _WIDEST_RATIO
        if counts is not None and (shown := filled & _drawn(counts)).any():
            self._points(panel, counts, factors)
            ratios, errors = (counts * factors)[shown], (_garwood(counts)[1] * factors)[shown]
            distances = np.abs(ratios - 1) + np.minimum(errors, 2 * np.median(errors))
            reach = max(reach, 1.15 * distances.max())
            ceiling = max(ceiling, 1.5 * float(np.quantile(ratios, 0.75)))
        reach = reach or 0.5
        limits = max(1 - reach, 0), min(1 + reach, ceiling)
        if counts is not None:
            beyond = np.where(filled, counts * factors, np.inf)
            self._arrows(panel, np.where(counts > 0, beyond, np.nan), limits)
        self.finish_panel(panel, label, 1, limits)

    def _arrows(self, panel: Axes, values: Array, ends: tuple[float, float]) -> None:
        """Mark the values that are off the panel."""
        centres = (self.edges[:-1] + self.edges[1:]) / 2
        size = np.clip(self._bin_width, 0.25 * self.plot.size, 0.5 * self.plot.size)
        look: dict[str, Any] = {"c": "black", "mfc": "white", "ls": "none", "ms": size, "zorder": 4}
        look |= {"mew": 0.12 * size, "transform": panel.get_xaxis_transform()}
        for off, marker, height in ((values > ends[1], "^", 0.92), (values < ends[0], "v", 0.08)):
            if off.any():
                panel.plot(centres[off], np.full(off.sum(), height), marker=marker, **look)

    def finish_panel(self, panel: Axes, label: str, level: int, ends: tuple[float, float]) -> None:
        """Give the lower panel its range, its label and a line at the `level`."""
        panel.axhline(level, color="#444444", linewidth=0.5 * self.plot.width, marker="")
        panel.set_ylim(ends)
        panel.set_ylabel(label, loc="center")
        _ticks.format_panel(panel.yaxis)
        self.plot.ax.tick_params(labelbottom=False)
        if self.plot.owned:
            panel.figure.align_ylabels()
