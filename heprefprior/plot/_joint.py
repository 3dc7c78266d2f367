"""Plots of a joint posterior: the contours of two parameters, and the corner plot of them all."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any, TypeAlias, Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from heprefprior._checks import choice, floats, listed, probability
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.plot import _densities, _ticks
from heprefprior.plot._frame import Frame, frame, shrink
from heprefprior.plot._mixture import Surface, surface
from heprefprior.plot._series import Series, common_parameter, series
from heprefprior.plot._style import Look, LookOptions, apply_to_frame
from heprefprior.plot._text import symbol, with_unit
from heprefprior.plot._theory import THEORY, Theory, theory_points
from heprefprior.results.joint import JointPosterior
from heprefprior.results.tables import percent

Joints: TypeAlias = JointPosterior | Iterable[JointPosterior] | Mapping[str, JointPosterior]

_FEWEST_DRAWS = 20
"""On each side of a contour."""
_MARGIN, _NEAR_ZERO = 0.12, 0.3  # of a range; one that would start near zero starts at it
_FARTHEST_THEORY = 4
"""The default theory point may lie this many widths of the contours away from them."""
_THEORY_MARKERS = ("*", "D", "s", "^", "v", "P")
_PANEL = 11
"""The least side of a panel, in units of its font size."""
_GAP = 0.06
"""Between the panels of a corner plot, relative to their pitch."""


def contours(
    joints: Joints,
    parameters: Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
    cl: float | Sequence[float] = (0.68, 0.95),
    theory: Theory = True,
    x_range: tuple[float, float] | None = None,
    y_range: tuple[float, float] | None = None,
    **look: Unpack[LookOptions],
) -> Axes:
    """Draw the highest-density regions of two parameters, with the others integrated out.

    Args:
        joints: one joint posterior, a list, or a mapping whose keys name them in the legend. The
            regions of the first are shaded.
        parameters: the names of those on the x and the y axis; by default the first two.
        ax: the axes to draw on; by default those of a new figure.
        cl: the probability of each region.
        theory: True marks the reference values, with zero for a signed parameter, and False marks
            nothing. A point of your own gives each parameter, by name or in order, a value, a
            `(value, error)` or a `(value, down, up)`. A mapping from labels to points draws many.
        x_range: the ends of the x axis.
        y_range: the ends of the y axis.
        look: the style, labels and texts, as described in `heprefprior.plot`.

    Example:
        >>> import heprefprior as hrp
        >>> joint = hrp.joint_posterior(hrp.load("examples/s_and_t_channel.yaml"), precision=0.03)
        >>> ax = hrp.plot.contours(joint, theory={"NLO": [(1.1, 0.1), (2.2, 0.2)]})
    """
    curves = series(joints, JointPosterior)
    shown = _shown(curves, curves[0].result.names[:2] if parameters is None else parameters)
    if len(shown) != 2:
        raise InputError(f"parameters must be two names; got {parameters!r}. `corner` draws more")
    levels, points = _levels(cl), theory_points(theory, shown, curves[0].result.names)
    surfaces = [_surface(curve.result, shown, levels) for curve in curves]
    ranges = []
    for axis, given in enumerate((x_range, y_range)):
        if given is None:
            marks = [point[axis] for point in points.values()]
            ranges.append(
                _range(shown[axis], _extent(surfaces)[axis], marks, far=theory is not True)
            )
        else:
            ranges.append(_densities.checked_range(given, shown[axis], name=f"{'xy'[axis]}_range"))

    with frame(ax, Look(**look)) as plot:
        plot.ax.set(xlim=ranges[0], ylim=ranges[1])
        _draw_regions(plot, curves, surfaces)
        _name_regions(plot, curves, surfaces, levels)
        _name_theory(plot, points, ranges)
        _draw_theory(plot, list(points.values()))
        return plot.finish(*(with_unit(symbol(parameter), parameter) for parameter in shown))


def corner(
    joints: Joints,
    parameters: Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
    cl: float | Sequence[float] = (0.68, 0.95),
    theory: Theory = True,
    **look: Unpack[LookOptions],
) -> Axes:
    """Draw the contours of every pair of parameters, with each one's posterior on the diagonal.

    Returns the axes that hold the label and the legend. Their `child_axes` are the panels, row by
    row.

    Args:
        joints: as for `contours`.
        parameters: the names of those to draw, in this order; by default all.
        ax: the axes whose place the panels take; by default those of a new figure.
        cl: the probability of each highest-density region, also on the diagonal.
        theory: as for `contours`.
        look: the style, labels and texts, as described in `heprefprior.plot`.

    Example:
        >>> import heprefprior as hrp
        >>> joint = hrp.joint_posterior(hrp.load("examples/s_and_t_channel.yaml"), precision=0.03)
        >>> len(hrp.plot.corner(joint).child_axes)
        3
    """
    curves = series(joints, JointPosterior)
    shown = _shown(curves, curves[0].result.names if parameters is None else parameters)
    levels, points = _levels(cl), theory_points(theory, shown, curves[0].result.names)
    surfaces = {
        (j, i): [_surface(curve.result, (shown[j], shown[i]), levels) for curve in curves]
        for j, i in combinations(range(len(shown)), 2)
    }
    ranges = []
    for k, parameter in enumerate(shown):
        ends = [_extent(found)[pair.index(k)] for pair, found in surfaces.items() if k in pair]
        marks = [point[k] for point in points.values()]
        ranges.append(_range(parameter, np.ravel(ends), marks, far=theory is not True))
    options = Look(**look)

    with frame(ax, options) as plot:
        for (row, column), panel in _panels(plot, shown, ranges, options.style != "none").items():
            if row == column:
                marks = [point[row] for point in points.values()]
                _draw_marginals(panel, curves, shown[row].name, levels, marks)
            else:
                _draw_regions(panel, curves, surfaces[column, row])
                _draw_theory(panel, [point[[column, row]] for point in points.values()])
        _name_regions(plot, curves, [s for found in surfaces.values() for s in found], levels)
        _name_theory(plot, points, ranges)
        plot.finish("", "", named="xy")
        _tidy([own for own in plot.ax.child_axes if isinstance(own, Axes)])
        return plot.ax


def _shown(curves: Sequence[Series[JointPosterior]], names: Any) -> list[Parameter]:
    """The parameters of these names, which all the results must have."""
    if (
        not isinstance(names, list | tuple)
        or len(names) < 2
        or len({*map(str, names)}) < len(names)
    ):
        raise InputError(f"parameters must be a list of two or more different names; got {names!r}")
    results = [curve.result for curve in curves]
    return [
        common_parameter([r.marginal(choice(name, r.names, "parameters")) for r in results])
        for name in names
    ]


def _levels(cl: object) -> Array:
    """The probabilities from the outermost contour inwards."""
    levels = [probability(level, "cl") for level in floats(cl, "cl").ravel().tolist()]
    if not levels:
        raise InputError("cl must hold at least one probability")
    return np.unique(levels)[::-1]


def _surface(joint: JointPosterior, pair: Sequence[Parameter], levels: Array) -> Surface:
    draws, names = joint._points, [parameter.name for parameter in pair]
    count = draws.weights.sum() ** 2 / (draws.weights**2).sum()
    for level in levels[count * np.minimum(levels, 1 - levels) < _FEWEST_DRAWS]:
        raise InputError(
            f"the result keeps the equivalent of {count:.0f} draws of {listed(names)}, which are "
            f"too few for a {percent(level)} contour: it needs {_FEWEST_DRAWS} on each side"
        )
    values = draws.values[:, [draws.names.index(name) for name in names]]
    signed = np.array([joint.parameters[joint.names.index(name)].signed for name in names])
    return surface(values, draws.weights, signed, levels)


def _extent(surfaces: Sequence[Surface]) -> Array:
    """The least and the greatest x and y in the regions, (2, 2)."""
    inside = np.hstack([np.array([s.x, s.y])[:, s.heights >= s.levels[0]] for s in surfaces])
    return np.column_stack([inside.min(axis=1), inside.max(axis=1)])


def _range(
    parameter: Parameter, ends: Array, marks: Sequence[Array], *, far: bool
) -> tuple[float, float]:
    """A range for the contours and the theory's marks. Distant ones count only if `far`."""
    reach = np.inf if far else (0.5 + _FARTHEST_THEORY) * np.ptp(ends)
    middle = (ends.min() + ends.max()) / 2
    values = np.hstack([ends, *(mark for mark in marks if abs(mark[0] - middle) < reach)])
    start, stop = values.min() - _MARGIN * np.ptp(values), values.max() + _MARGIN * np.ptp(values)
    return start if parameter.signed or start > _NEAR_ZERO * stop else 0.0, stop


def _shades(plot: Frame, curve: Series[JointPosterior], count: int) -> list[Any]:
    """For the regions from the outermost inwards, as if each lay over the one before."""
    return [to_rgba(plot.line(curve.look)["color"], 1 - 0.8 ** (k + 1)) for k in range(count)]


def _draw_regions(
    plot: Frame, curves: Sequence[Series[JointPosterior]], surfaces: Sequence[Surface]
) -> None:
    for curve, own in zip(curves, surfaces, strict=True):
        mesh, line, count = (own.x, own.y, own.heights), plot.line(curve.look), own.levels.size
        if curve is curves[0]:
            bounds = [*own.levels, own.heights.max() + 1]
            plot.ax.contourf(*mesh, bounds, colors=_shades(plot, curve, count))
        widths = plot.width * np.linspace(1, 0.6, count)[::-1]
        look = {"colors": line["color"], "linestyles": [line["linestyle"]], "linewidths": widths}
        for path in plot.ax.contour(*mesh, own.levels, **look).get_paths():
            plot.keep_clear(*np.asarray(path.vertices).T)
        if own.median is not None:
            plot.ax.errorbar(*own.median, **plot.points(curve.look))


def _name_regions(
    plot: Frame,
    curves: Sequence[Series[JointPosterior]],
    surfaces: Sequence[Surface],
    levels: Array,
) -> None:
    for curve in curves:
        plot.entry(Line2D([], [], marker="", **plot.line(curve.look)), curve.name)
    for level, shade in zip(levels[::-1], _shades(plot, curves[0], levels.size)[::-1], strict=True):
        plot.entry(Patch(facecolor=shade, linewidth=0), f"{percent(level)} credible region")
    if any(own.median is not None for own in surfaces):
        look = plot.points(curves[0].look)
        del look["elinewidth"], look["capsize"]
        plot.entry(Line2D([], [], **look), "Medians")


def _theory_look(plot: Frame, index: int) -> dict[str, Any]:
    marker = _THEORY_MARKERS[index % len(_THEORY_MARKERS)]
    size = plot.size * (1.1 if marker == "*" else 0.55)
    edge = {"mec": THEORY, "mew": plot.width / 2.5, "mfc": "white" if index % 2 else THEORY}
    return {"color": THEORY, "marker": marker, "ms": size, "ls": "none", "zorder": 4, **edge}


def _draw_theory(plot: Frame, points: Sequence[Array]) -> None:
    """Each point has a value and the two ends of its error bar for x and for y, (2, 3)."""
    for index, point in enumerate(points):
        if _in_view(point, [plot.ax.get_xlim(), plot.ax.get_ylim()]):
            (x, y), errors = point[:, 0], np.abs(point[:, 1:] - point[:, :1])[..., None]
            look = _theory_look(plot, index)
            bars = plot.ax.errorbar(x, y, errors[1], errors[0], elinewidth=0.7 * plot.width, **look)
            bars[0].set(clip_on=False, in_layout=False)
            plot.keep_clear(point[0], point[1, 2])


def _name_theory(plot: Frame, points: Mapping[str, Array], ranges: Sequence[Any]) -> None:
    for index, (label, point) in enumerate(points.items()):
        seen = [_in_view(own[None], [ends]) for own, ends in zip(point, ranges, strict=True)]
        text = label if all(seen) else f"{label} ({'partly ' * (sum(seen) > 1)}off scale)"
        plot.entry(Line2D([], [], **_theory_look(plot, index)), text)


def _in_view(point: Array, ranges: Sequence[Any]) -> bool:
    return all(low <= value <= high for value, (low, high) in zip(point[:, 0], ranges, strict=True))


def _draw_marginals(
    plot: Frame,
    curves: Sequence[Series[JointPosterior]],
    name: str,
    levels: Array,
    marks: Sequence[Array],
) -> None:
    drawn = []
    for curve in curves:
        result, line = curve.result.marginal(name), plot.line(curve.look)
        regions = [result.region(level) for level in levels.tolist() if curve is curves[0]]
        ends = [end for region in regions for piece in region for end in piece]
        drawn.append(_densities.curve(result, *plot.ax.get_xlim(), ends))
        plot.ax.plot(*drawn[-1][:2], **line)
        for region in regions:
            _densities.shade(plot.ax, drawn[-1], region, line["color"])
    _densities.set_heights(plot, drawn, log_y=False)
    for mark in marks:
        _densities.draw_theory(plot, mark.tolist() if np.ptp(mark) else [mark[0]], "")


def _tidy(panels: Sequence[Axes]) -> None:
    """Fit the ticks and the labels to the panels' final size, and line up the left labels."""
    for own in panels:
        for axis, side in ((own.xaxis, "width"), (own.yaxis, "height")):
            _ticks.thin_out(axis)
            shrink(axis.label, getattr(own.bbox, side), side)
    left = [own.yaxis for own in panels if own.get_ylabel()]
    widths = [max(t.get_window_extent().width for t in axis.get_ticklabels()) for axis in left]
    for axis, width in zip(left, widths, strict=True):
        axis.labelpad += (max(widths) - width) * 72 / axis.figure.dpi


def _panels(
    plot: Frame, shown: Sequence[Parameter], ranges: Sequence[Any], styled: bool
) -> dict[tuple[int, int], Frame]:
    """The lower triangle of a grid in the place of the plot's axes, by row and column."""
    host, count = plot.ax, len(shown)
    figure: Any = host.figure
    if plot.owned:
        figure.set_size_inches(2 * [figure.get_figwidth() * (0.8 + 0.1 * count)])
    host.set_axis_off()
    plot.lay_out()
    # A label that an experiment puts inside the frame goes above the panels.
    top = min([1.0, *(box.y0 - 0.015 for box in map(plot.box, plot.label) if box.y0 < 1)])
    pitch = 1 / (count - _GAP)
    scale = min(1.0, pitch * min(host.bbox.size) * 72 / figure.dpi / (_PANEL * plot.size))
    panels = {}
    for row, column in zip(*map(np.ndarray.tolist, np.tril_indices(count)), strict=True):
        side = (1 - _GAP) * pitch
        place = (column * pitch, top * (count - 1 - row) * pitch, side, top * side)
        own = host.inset_axes(place, xlim=ranges[column], ylim=ranges[row])
        plot.taken.append(Bbox.from_bounds(*place))
        if styled:
            apply_to_frame(own)
        for axis, k, outer in ((own.xaxis, column, row == count - 1), (own.yaxis, row, not column)):
            _ticks.scale_down(axis, scale)
            axis.set_major_locator(_ticks.InnerTicks())
            axis.set_major_formatter(_ticks.WholeNumbers())
            if axis is own.yaxis and row == column:
                axis.set_visible(False)
            elif outer:
                label = plot.say(with_unit(symbol(shown[k]), shown[k]))
                (own.set_xlabel if axis is own.xaxis else own.set_ylabel)(label, loc="center")
            else:
                axis.set_tick_params(label1On=False)
        panels[row, column] = plot.panel(own, scale)
    return panels
