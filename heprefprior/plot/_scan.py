"""Limits over signal hypotheses, with the green and yellow bands of the expected ones."""

from typing import Any, Literal, Unpack

import numpy as np
from matplotlib.axes import Axes

from heprefprior._checks import choice
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.plot._frame import GREEN, YELLOW, Frame, frame
from heprefprior.plot._plane import draw_plane
from heprefprior.plot._series import marked
from heprefprior.plot._style import Look, LookOptions
from heprefprior.plot._text import plain, symbol, typeset, with_unit
from heprefprior.results.scan import Scan
from heprefprior.results.tables import METHOD_NAMES, percent

_THEORY = "#b2182b"
_HALF_COLUMN = 0.42
_WIDE_RANGE = 30.0
"""Limits that span more than this factor get a logarithmic axis."""


def scan(
    result: Scan,
    *,
    ax: Axes | None = None,
    kind: Literal["bands", "plane"] = "bands",
    x_label: str | None = None,
    y_label: str | None = None,
    log_x: bool = False,
    log_y: bool | None = None,
    **look: Unpack[LookOptions],
) -> Axes:
    """Draw observed and expected limits, the theory curve, and where they cross it.

    Points that do not lie along one numerical axis stand side by side. Unless `log_y` says
    otherwise, the axis of the limits is logarithmic if they span a wide range.

    `kind="plane"` shows the limits over two coordinates as colours and, if the scan has a theory,
    the contours on which they equal it. `x_label` and `y_label` are typeset, and replace the
    labels of the axes.
    """
    if not isinstance(result, Scan):
        raise InputError(f"this plot takes a Scan; got {type(result).__name__}")
    plane = choice(kind, ("bands", "plane"), "kind") == "plane"
    own = [typeset(x_label, "x_label"), typeset(y_label, "y_label")]
    style = Look(**look)
    with frame(ax, style) as plot:
        if plane:
            styled = style.style != "none"
            labels = draw_plane(plot, result, log_x=log_x, log_y=bool(log_y), styled=styled)
        else:
            labels = _draw_bands(plot, result, log_x=log_x, log_y=log_y)
        return plot.finish(
            labels[0] if x_label is None else own[0],
            labels[1] if y_label is None else own[1],
            title=marked(METHOD_NAMES[result.method], result),
            named="" if plane or _along_an_axis(result) else "x",
        )


def _along_an_axis(result: Scan) -> bool:
    return result.axis is not None and len(result.points) > 1


def _draw_bands(plot: Frame, result: Scan, *, log_x: bool, log_y: bool | None) -> tuple[str, str]:
    """Returns the labels of the two axes."""
    points = result.points
    bands = np.array([point.expected for point in points])
    observed = np.array([point.observed for point in points], dtype=float)
    shown = np.append(bands, observed)
    low, high = np.nanmin(shown), np.nanmax(shown)
    if log_y is None:
        log_y = bool(high > _WIDE_RANGE * low)

    along = _along_an_axis(result)
    if along:
        x = np.array([point.coordinates[result.axis or 0] for point in points], dtype=float)
        if log_x and x.min() <= 0:
            raise InputError(f"log_x needs positive coordinates; got {x.min():g}")
        plot.ax.set(xscale="log" if log_x else "linear", xlim=(x.min(), x.max()))
        xlabel = plain(result.coordinate_names[result.axis or 0])
    else:
        x = np.arange(len(points), dtype=float)
        plot.ax.set_xlim(-0.6, x.size - 0.4)
        xlabel, names = _point_names(result)
    _draw_limits(plot, x, bands, observed, joined=along)
    theory_x, theory = _draw_theory(plot, result, x, joined=along)
    if theory.size:  # at least a part of it is in view
        low, high = min(low, theory.max()), max(high, theory.min())
        plot.keep_clear(theory_x, theory if theory.max() < 3 * high else np.minimum(theory, high))
    if log_y:
        plot.ax.set(yscale="log", ylim=(low / 2, high * 2))
    else:
        plot.ax.set_ylim(0, 1.1 * high)
    if not along:
        plot.name_x_ticks(x, names)
    parameter = result.parameter
    ylabel = with_unit(f"{percent(result.cl)} upper limit on {symbol(parameter)}", parameter)
    return xlabel, ylabel


def _draw_limits(plot: Frame, x: Array, bands: Array, observed: Array, *, joined: bool) -> None:
    line: dict[str, Any] = {"color": "black", "linewidth": plot.width}
    if np.isfinite(observed).any():
        size = 0.42 * plot.size * min(1.0, (30 / x.size) ** 0.5)
        dots = plot.ax.plot(x, observed, "o-" if joined else "o", ms=size, zorder=4, **line)
        plot.entry(dots[0], "Observed")
        plot.keep_clear(x, observed)
    if not joined:  # each point becomes a flat piece, with a gap after it
        x = (x[:, None] + [-_HALF_COLUMN, _HALF_COLUMN, np.nan]).ravel()
        bands = np.repeat(bands, 3, axis=0)
    wide = plot.ax.fill_between(x, bands[:, 0], bands[:, 4], color=YELLOW, linewidth=0)
    narrow = plot.ax.fill_between(x, bands[:, 1], bands[:, 3], color=GREEN, linewidth=0)
    plot.entry(plot.ax.plot(x, bands[:, 2], "--", **line)[0], "Median expected")
    plot.entry(narrow, "Expected ±1σ")
    plot.entry(wide, "Expected ±2σ")
    plot.keep_clear(x, bands[:, 4])


def _draw_theory(plot: Frame, result: Scan, x: Array, *, joined: bool) -> tuple[Array, Array]:
    """Draw the theory and the crossings, and return the part of the theory within the x range."""
    look: dict[str, Any] = {"color": _THEORY, "linewidth": plot.width, "zorder": 3}
    if joined and result.theory:
        nodes, values = np.array(result.theory).T
        start, stop = max(nodes[0], x.min()), min(nodes[-1], x.max())
        x = np.linspace(start, stop, 500) if start < stop else np.array([])
        theory = np.exp(np.interp(x, nodes, np.log(values)))
        look["linestyle"] = "-."
    else:
        theory = np.array([point.theory for point in result.points], dtype=float)
        x, theory = x[np.isfinite(theory)], theory[np.isfinite(theory)]
        look |= {"linestyle": "none", "marker": "x", "ms": 0.5 * plot.size, "mew": 0.8 * plot.width}
    if theory.size:
        (curve,) = plot.ax.plot(x, theory, **look)
        plot.entry(curve, "Theory")
        plot.runaways.append(curve)
    for limit, face in (("observed", _THEORY), ("expected", "white")):
        places = [crossing.coordinate for crossing in result.crossings if crossing.limit == limit]
        if places and joined and theory.size:
            star: dict[str, Any] = {"mfc": face, "mec": "k", "mew": plot.width / 3, "ms": plot.size}
            marks = plot.ax.plot(places, np.interp(places, x, theory), "*", zorder=5, **star)
            where = f": {places[0]:.4g}" if len(places) == 1 else "s"
            plot.entry(marks[0], f"{limit.capitalize()} crossing{where}")
    return x, theory


def _point_names(result: Scan) -> tuple[str, list[str]]:
    """What to call the axis and each point: the coordinates, if they tell the points apart."""
    points = result.points
    if result.coordinate_names and len({point.coordinates for point in points}) == len(points):
        names = [
            ", ".join(c if isinstance(c, str) else f"{c:g}" for c in point.coordinates)
            for point in points
        ]
        return plain(", ".join(result.coordinate_names)), names
    names = [point.name for point in points]
    shared = names[0].rpartition("_")[0] if len(names) > 1 else ""
    while shared and not all(name.startswith(f"{shared}_") for name in names):
        shared = shared.rpartition("_")[0]
    return plain(shared) or "Signal", [name.removeprefix(shared).lstrip("_") for name in names]
