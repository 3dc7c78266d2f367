"""Limits over signal hypotheses: with the bands of the expected ones, or over a plane."""

from collections.abc import Mapping
from typing import Any, Literal, Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from heprefprior._checks import choice, floats, listed
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.plot._frame import (
    GREEN,
    REGION,
    THEORY,
    THEORY_BAND,
    YELLOW,
    Frame,
    frame,
    widened,
)
from heprefprior.plot._inputs import (
    LEGEND_NAMES,
    Uncertainty,
    band_factors,
    marked,
    refuse_signed,
    require,
)
from heprefprior.plot._style import PlotOptions, plot_function
from heprefprior.plot._text import axis_label, limit_name, plain, typeset
from heprefprior.results.scan import Scan
from heprefprior.results.tables import percent

_CURVE_POINTS = 400
_HALF_COLUMN = 0.42
_PLANE_MARGIN = 0.06
_EXPECTED_CONTOUR = "#d55e00"
_WIDE_RANGE = 30.0
"""Limits that span more than this factor get a logarithmic axis."""


@plot_function
def scan(
    result: Scan,
    *,
    kind: Literal["bands", "plane"] = "bands",
    x_label: str | None = None,
    y_label: str | None = None,
    log_x: bool = False,
    log_y: bool | None = None,
    theory_band: Uncertainty | Mapping[Any, Uncertainty] | None = None,
    **look: Unpack[PlotOptions],
) -> Axes:
    """Draw observed and expected limits, the theory curve, and where they cross it.

    Between the points, the logarithm of each curve is a straight line, as it is for the crossings.
    Points that do not lie along one numerical axis stand side by side. A signed parameter has
    straight curves for both ends of its central interval, and bars for its highest-density region.

    Args:
        result: The result of `heprefprior.scan`.
        kind: "plane" shows the limits over two coordinates as colours and, if the scan has a
            theory, the contours on which they equal it.
        x_label: Replaces the label of the x axis, and is typeset.
        y_label: Replaces the label of the y axis, and is typeset.
        log_x: Whether the x axis is logarithmic.
        log_y: By default, the axis of the limits is logarithmic if they span a wide range.
        theory_band: The relative uncertainty of the theory, or a pair (down, up), or a mapping to
            either from the coordinate. If the points stand side by side, its keys are their names.

    Returns:
        The axes. Save the plot with `ax.figure.savefig`.

    Example:
        >>> import heprefprior as hrp
        >>> models = {m: hrp.counting(observed=3, signal=m / 100, background=3) for m in (100, 900)}
        >>> result = hrp.scan(models, theory={100: 20, 900: 0.1})
        >>> ax = hrp.plot.scan(result, x_label="Mass [GeV]", theory_band=0.15)
    """
    require(result, Scan)
    plane = choice(kind, ("bands", "plane"), "kind") == "plane"
    if plane or log_y:
        refuse_signed(result.parameter, "kind='plane'" if plane else "log_y")
    if theory_band is not None and plane:
        raise InputError("theory_band needs kind='bands'")
    if theory_band is not None and not (result.theory or any(p.theory for p in result.points)):
        raise InputError("theory_band needs a scan with a theory")
    own = typeset(x_label, "x_label"), typeset(y_label, "y_label")

    with frame(look) as plot:
        if plane:
            labels = _draw_plane(plot, result, log_x=log_x, log_y=bool(log_y))
        else:
            labels = _draw_bands(plot, result, theory_band, log_x=log_x, log_y=log_y)
        return plot.finish(
            labels[0] if x_label is None else own[0],
            labels[1] if y_label is None else own[1],
            title=marked(LEGEND_NAMES[result.method], result),
            named="" if plane or _along_an_axis(result) else "x",
        )


def _set_up(ax: Axes, axis: str, result: Scan, index: int, log: bool, margin: float = 0) -> Array:
    """Set the "x" or the "y" axis for one coordinate of the points, and return its values."""
    values = np.array([point.coordinates[index] for point in result.points], dtype=float)
    if log and values.min() <= 0:
        raise InputError(f"log_{axis} needs positive coordinates; got {values.min():g}")
    ends = np.exp(widened(np.log(values), margin)) if log and margin else widened(values, margin)
    ax.set(**{f"{axis}scale": "log" if log else "linear", f"{axis}lim": ends})
    return values


def _along_an_axis(result: Scan) -> bool:
    return result.axis is not None and len(result.points) > 1


def _draw_bands(
    plot: Frame, result: Scan, theory_band: object, *, log_x: bool, log_y: bool | None
) -> tuple[str, str]:
    """Returns the labels of the two axes."""
    points, signed = result.points, result.parameter.signed
    # Both have a row for the upper limits and, for a signed parameter, one for the lower.
    bands = np.array([(p.expected, p.expected_lower)[: 1 + signed] for p in points]).swapaxes(0, 1)
    observed = np.array([(p.observed, p.observed_lower)[: 1 + signed] for p in points], float).T
    pieces = [(k, *piece) for k, p in enumerate(points) for piece in p.observed_region or ()]
    shown = np.concatenate([bands.ravel(), observed.ravel(), *(piece[1:] for piece in pieces)])
    low, high = np.nanmin(shown), np.nanmax(shown)
    if log_y is None:
        log_y = not signed and bool(high > _WIDE_RANGE * low)

    along = _along_an_axis(result)
    if along:
        x = _set_up(plot.ax, "x", result, result.axis or 0, log_x)
        xlabel = plain(result.coordinate_names[result.axis or 0])
    else:
        x = np.arange(len(points), dtype=float)
        plot.ax.set_xlim(-0.6, x.size - 0.4)
        xlabel, names = _point_names(result)
    grid = _grid(result, x, log_x) if along else None
    _draw_limits(plot, x, bands, observed, grid)
    if pieces:
        index, *ends = np.array(pieces).T
        width = 0.45 * plot.size * min(1.0, 20 / x.size)
        bars = plot.ax.vlines(x[index.astype(int)], *ends, color=REGION, lw=width, clip_on=False)
        plot.entry(bars, "Observed highest-density region")
    theory_x, theory = _draw_theory(plot, result, x, grid, theory_band)
    if theory.size:  # at least a part of it is in view
        low, high = min(low, theory.max()), max(high, theory.min())
        plot.keep_clear(theory_x, theory if theory.max() < 3 * high else np.minimum(theory, high))
    if log_y:
        plot.ax.set(yscale="log", ylim=(low / 2, high * 2))
    elif signed:
        plot.ax.set_ylim(widened([low, high], 0.08))
    else:
        plot.ax.set_ylim(0, 1.1 * high)
    if not along:
        plot.name_x_ticks(x, names)
    return xlabel, axis_label(result.parameter, f"{limit_name(result.parameter, result.cl)} on ")


def _grid(result: Scan, x: Array, log_x: bool) -> Array:
    """Where the curves are drawn: finely, and through each of their nodes and crossings."""
    fine = (np.geomspace if log_x else np.linspace)(x.min(), x.max(), _CURVE_POINTS)
    nodes = [node for node, _ in result.theory] + [c.coordinate for c in result.crossings]
    return np.unique(np.clip(np.concatenate([fine, x, nodes]), x.min(), x.max()))


def _between(places: ArrayLike, nodes: Array, values: Array) -> Array:
    """Interpolated as for the crossings: the logarithm is straight from node to node."""
    return np.asarray(np.exp(np.interp(np.asarray(places), nodes, np.log(values))))


def _columns(x: Array) -> Array:
    """Each point as a flat piece, with a gap after it."""
    return np.asarray(x[:, None] + [-_HALF_COLUMN, _HALF_COLUMN, np.nan]).ravel()


def _draw_limits(plot: Frame, x: Array, bands: Array, observed: Array, grid: Array | None) -> None:
    """The upper limits and any lower ones: as curves over `grid`, or else side by side."""
    line: dict[str, Any] = {"color": "black", "linewidth": plot.width}
    dots = {**line, "ms": 0.42 * plot.size * min(1.0, (30 / x.size) ** 0.5), "zorder": 4}
    between = np.interp if len(bands) > 1 else _between  # a signed limit has no logarithm
    for side, (band, seen) in enumerate(zip(bands, observed, strict=True)):
        entries = {}
        if np.isfinite(seen).any():
            if grid is None:
                places = (x[:, None] + [-_HALF_COLUMN, 0, _HALF_COLUMN, np.nan]).ravel()
                (curve,) = plot.ax.plot(places, np.repeat(seen, 4), "o-", markevery=(1, 4), **dots)
            else:
                dots["markevery"] = np.searchsorted(grid, x).tolist()
                (curve,) = plot.ax.plot(grid, between(grid, x, seen), "o-", **dots)
            entries["Observed"] = curve
            plot.keep_clear(*curve.get_data())
        if grid is None:
            places, edges = _columns(x), list(np.repeat(band, 3, axis=0).T)
        else:
            places, edges = grid, [between(grid, x, edge) for edge in band.T]
        wide = plot.ax.fill_between(places, edges[0], edges[4], color=YELLOW, lw=0, zorder=0.9)
        narrow = plot.ax.fill_between(places, edges[1], edges[3], color=GREEN, lw=0)
        entries["Median expected"] = plot.ax.plot(places, edges[2], "--", **line)[0]
        for text, handle in {**entries, "Expected ±1σ": narrow, "Expected ±2σ": wide}.items():
            if not side:
                plot.entry(handle, text)
        plot.keep_clear(places, edges[4])


def _draw_theory(
    plot: Frame, result: Scan, x: Array, grid: Array | None, uncertainty: object
) -> tuple[Array, Array]:
    """Draw the theory, its band and the crossings. Returns the theory's upper edge in the range."""
    look: dict[str, Any] = {"color": THEORY, "linewidth": plot.width, "zorder": 3}
    keys: Array | list[str]
    if grid is not None and result.theory:
        nodes, values = np.array(result.theory).T
        keys = x = grid[(grid >= nodes[0]) & (grid <= nodes[-1])]
        theory = _between(x, nodes, values)
        look["linestyle"] = "-."
    else:
        known = [point for point in result.points if point.theory is not None]
        keys = [point.name for point in known for _ in range(3)]
        x = _columns(x[[point.theory is not None for point in result.points]])
        theory = np.repeat(np.array([point.theory for point in known], dtype=float), 3)
    if not theory.size:
        return x, theory
    (curve,) = plot.ax.plot(x, theory, **look)
    plot.runaways.append(curve)
    upper = theory
    if uncertainty is None:
        plot.entry(curve, "Theory")
    else:
        lower, upper = theory * _band_factors(uncertainty, keys).T
        band = plot.ax.fill_between(x, lower, upper, zorder=2.5, **THEORY_BAND)
        plot.runaway_bands.append((band, x, lower, upper))
        plot.entry((curve, band), "Theory")
    for limit, face in (("observed", THEORY), ("expected", "white")):
        if places := [c.coordinate for c in result.crossings if c.limit == limit]:
            star: dict[str, Any] = {"mfc": face, "mec": "k", "mew": plot.width / 3, "ms": plot.size}
            (marks,) = plot.ax.plot(places, _between(places, x, theory), "*", zorder=5, **star)
            where = f": {places[0]:.4g}" if len(places) == 1 else "s"
            plot.entry(marks, f"{limit.capitalize()} crossing{where}")
    return x, upper


def _band_factors(uncertainty: object, keys: Array | list[str]) -> Array:
    """Those of the band's two edges, (places, 2), at coordinates or at the names of points."""
    if not isinstance(uncertainty, Mapping):
        return np.tile(band_factors(uncertainty), (len(keys), 1))
    table = {key: band_factors(size, f"theory_band[{key!r}]") for key, size in uncertainty.items()}
    if isinstance(keys, list):
        table = {key if isinstance(key, str) else f"{key:g}": row for key, row in table.items()}
        if missing := [name for name in dict.fromkeys(keys) if name not in table]:
            raise InputError(f"theory_band has no entry for {listed(missing)}")
        return np.array([table[name] for name in keys])
    nodes = floats(list(table), "the keys of theory_band")
    if not (nodes.size and nodes.min() <= keys[0] and keys[-1] <= nodes.max()):
        raise InputError(
            f"the keys of theory_band must cover the theory curve, from {keys[0]:g} to "
            f"{keys[-1]:g}; got {list(table)}"
        )
    order = np.argsort(nodes)
    edges = np.array(list(table.values()))[order].T
    return np.column_stack([_between(keys, nodes[order], edge) for edge in edges])


def _point_names(result: Scan) -> tuple[str, list[str]]:
    """What to call the axis and each point: the coordinates, if they tell the points apart."""
    points = result.points
    if result.coordinate_names and len({point.coordinates for point in points}) == len(points):
        names = [
            ", ".join(c if isinstance(c, str) else f"{c:g}" for c in point.coordinates)
            for point in points
        ]
        # The keys of a mapping of models are taken for masses, also if they are words.
        words = result.coordinate_names == ("mass",) and isinstance(points[0].coordinates[0], str)
        return "Signal" if words else plain(", ".join(result.coordinate_names)), names
    names = [point.name for point in points]
    shared = names[0].rpartition("_")[0] if len(names) > 1 else ""
    while shared and not all(name.startswith(f"{shared}_") for name in names):
        shared = shared.rpartition("_")[0]
    return plain(shared) or "Signal", [name.removeprefix(shared).lstrip("_") for name in names]


def plane_axes(result: Scan) -> tuple[int, int] | None:
    """Which two coordinates span the plane; None unless just two vary, and they are numbers."""
    columns = list(zip(*(point.coordinates for point in result.points), strict=True))
    varying = [index for index, column in enumerate(columns) if len(set(column)) > 1]
    if len(varying) != 2 or any(isinstance(c, str) for index in varying for c in columns[index]):
        return None
    return varying[0], varying[1]


def _draw_plane(plot: Frame, result: Scan, *, log_x: bool, log_y: bool) -> tuple[str, str]:
    """Draw a dot per point in the colour of its limit, and return the names of the two axes."""
    axes, points = plane_axes(result), result.points
    if axes is None:
        raise InputError("kind='plane' needs a scan in which two numerical coordinates vary")
    x = _set_up(plot.ax, "x", result, axes[0], log_x, _PLANE_MARGIN)
    y = _set_up(plot.ax, "y", result, axes[1], log_y, _PLANE_MARGIN)
    bands = np.array([point.expected for point in points])
    observed = np.array([point.observed for point in points], dtype=float)
    blind = bool(np.isnan(observed).any())
    limits = bands[:, 2] if blind else observed
    area = (0.9 * plot.size) ** 2 * min(1.0, 40 / x.size)
    norm = LogNorm(limits.min() / 1.1, limits.max() * 1.1)
    dots = plot.ax.scatter(x, y, area, limits, norm=norm, cmap="cividis")
    dots.set(edgecolor="black", linewidth=0.2 * plot.width)
    plot.keep_clear(plot.ax.get_xlim(), plot.ax.get_ylim()[1])
    what = f"{'Expected' if blind else 'Observed'} {percent(result.cl)} limit on "
    plot.colour_bar(dots, axis_label(result.parameter, what))

    theory = np.array([point.theory for point in points], dtype=float)
    mesh = _triangles(plot, x, y)
    if mesh is not None and (theory > 0).all():
        if not blind:
            _contour(plot, mesh, [observed / theory], "Observed", "black", "-")
        _contour(plot, mesh, [bands[:, 2] / theory], "Median expected", _EXPECTED_CONTOUR, "--")
        _contour(plot, mesh, list(bands.T[[1, 3]] / theory), "Expected ±1σ", _EXPECTED_CONTOUR, ":")
    return plain(result.coordinate_names[axes[0]]), plain(result.coordinate_names[axes[1]])


def _triangles(plot: Frame, x: Array, y: Array) -> Triangulation | None:
    """Between the points as they lie on the page; None if they lie on a line."""
    places = plot.to_axes.transform(np.column_stack([x, y]))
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
