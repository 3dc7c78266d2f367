"""Limits over a plane of two signal parameters, with the contours of the excluded region."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.tri import Triangulation

from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.plot import _ticks
from heprefprior.plot._frame import Frame
from heprefprior.plot._style import apply_to_frame
from heprefprior.plot._text import plain, symbol, with_unit
from heprefprior.results.scan import Scan
from heprefprior.results.tables import percent

_MARGIN = 0.06
_EXPECTED = "#d55e00"


def plane_axes(result: Scan) -> tuple[int, int] | None:
    """Which two coordinates span the plane; None unless just two vary, and they are numbers."""
    columns = list(zip(*(point.coordinates for point in result.points), strict=True))
    varying = [index for index, column in enumerate(columns) if len(set(column)) > 1]
    if len(varying) != 2 or any(isinstance(c, str) for index in varying for c in columns[index]):
        return None
    return varying[0], varying[1]


def draw_plane(
    plot: Frame, result: Scan, *, log_x: bool, log_y: bool, styled: bool
) -> tuple[str, str]:
    """Draw a dot per point in the colour of its limit, and return the names of the two axes."""
    axes, points = plane_axes(result), result.points
    if axes is None:
        raise InputError("kind='plane' needs a scan in which two numerical coordinates vary")
    x, y = (np.array([point.coordinates[i] for point in points], dtype=float) for i in axes)
    for name, values, log in (("x", x, log_x), ("y", y, log_y)):
        if log and values.min() <= 0:
            raise InputError(f"log_{name} needs positive coordinates; got {values.min():g}")
        ends = np.log(values) if log else values
        ends = np.array([ends.min(), ends.max()]) + _MARGIN * np.ptp(ends) * np.array([-1, 1])
        scale = {f"{name}scale": "log" if log else "linear"}
        plot.ax.set(**scale, **{f"{name}lim": np.exp(ends) if log else ends})
    bands = np.array([point.expected for point in points])
    observed = np.array([point.observed for point in points], dtype=float)
    blind = bool(np.isnan(observed).any())
    limits = bands[:, 2] if blind else observed
    dots = plot.ax.scatter(
        x,
        y,
        s=(0.9 * plot.size) ** 2 * min(1.0, 40 / x.size),
        c=limits,
        norm=LogNorm(limits.min() / 1.1, limits.max() * 1.1),
        cmap="cividis",
        edgecolors="black",
        linewidths=0.2 * plot.width,
    )
    plot.keep_clear(plot.ax.get_xlim(), plot.ax.get_ylim()[1])
    what = f"{'Expected' if blind else 'Observed'} {percent(result.cl)} limit"
    label = with_unit(f"{what} on {symbol(result.parameter)}", result.parameter)
    colour_bar(plot, dots, label, styled=styled)

    theory = np.array([point.theory for point in points], dtype=float)
    mesh = _triangles(plot.ax, x, y)
    if mesh is not None and (theory > 0).all():
        if not blind:
            _contour(plot, mesh, [observed / theory], "Observed", "black", "-")
        _contour(plot, mesh, [bands[:, 2] / theory], "Median expected", _EXPECTED, "--")
        _contour(plot, mesh, list(bands.T[[1, 3]] / theory), "Expected ±1σ", _EXPECTED, ":")
    return plain(result.coordinate_names[axes[0]]), plain(result.coordinate_names[axes[1]])


def colour_bar(plot: Frame, dots: Any, label: str, *, styled: bool) -> None:
    bar = plot.ax.figure.colorbar(dots, ax=plot.ax, pad=0.02)
    if styled:
        apply_to_frame(bar.ax)
        bar.ax.tick_params(which="both", left=False, right=True, direction="out")
    bar.set_label(label)
    _ticks.format_numbers(bar.ax.yaxis)
    plot.side_panels.append(bar.ax)


def _triangles(ax: Axes, x: Array, y: Array) -> Triangulation | None:
    """Between the points as they lie on the page; None if they lie on a line."""
    places = (ax.transScale + ax.transLimits).transform(np.column_stack([x, y]))
    if np.linalg.matrix_rank(places - places[0], tol=1e-9) < 2:
        return None
    return Triangulation(x, y, Triangulation(*places.T).triangles)


def _contour(
    plot: Frame, mesh: Triangulation, ratios: list[Array], name: str, colour: str, dashes: Any
) -> None:
    """Where each ratio of a limit to the theory is 1, with its logarithm interpolated linearly."""
    crossing = [ratio for ratio in ratios if ratio.min() < 1 < ratio.max()]
    for ratio in crossing:
        look = {"colors": colour, "linestyles": dashes, "linewidths": plot.width}
        plot.ax.tricontour(mesh, np.log(ratio), [0.0], **look)
    if crossing:
        plot.entry(Line2D([], [], color=colour, linestyle=dashes, linewidth=plot.width), name)
