"""Plots of a joint posterior: the contours of two parameters, and the corner plot of them all."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, TypeAlias, Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from heprefprior._checks import choice, floats, listed, probability
from heprefprior._moments import effective_size
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.plot import _densities, _ticks
from heprefprior.plot._frame import THEORY, Frame, frame, shrink, widened
from heprefprior.plot._inputs import Several, checked_range, common_parameter, series
from heprefprior.plot._mixture import Surface, surface
from heprefprior.plot._style import PlotOptions, apply_to_frame, plot_function
from heprefprior.plot._text import axis_label, typeset
from heprefprior.results.joint import JointPosterior
from heprefprior.results.tables import percent

Point: TypeAlias = Sequence[float | Sequence[float]] | Mapping[str, float | Sequence[float]]
Theory: TypeAlias = bool | Point | Mapping[str, Point] | None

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


@plot_function
def contours(
    joints: Several[JointPosterior],
    parameters: Sequence[str] | None = None,
    *,
    cl: float | Sequence[float] = (0.68, 0.95),
    theory: Theory = True,
    x_range: tuple[float, float] | None = None,
    y_range: tuple[float, float] | None = None,
    **look: Unpack[PlotOptions],
) -> Axes:
    """Draw the highest-density regions of two parameters, with the others integrated out.

    Args:
        joints: One joint posterior, a list, or a mapping whose keys name them in the legend. The
            regions of the first are shaded.
        parameters: The names of those on the x and the y axis; by default the first two.
        cl: The probability of each region.
        theory: True marks the reference values, with zero for a signed parameter, and False marks
            nothing. A point of your own gives each parameter, by name or in order, a value, a
            `(value, error)` or a `(value, down, up)`. A mapping from labels to points draws many.
        x_range: The ends of the x axis.
        y_range: The ends of the y axis.

    Returns:
        The axes. Save the plot with `ax.figure.savefig`.

    Example:
        >>> import heprefprior as hrp
        >>> joint = hrp.joint_posterior(hrp.load("examples/s_and_t_channel.yaml"), precision=0.03)
        >>> ax = hrp.plot.contours(joint, theory={"NLO": [(1.1, 0.1), (2.2, 0.2)]})
    """
    regions = _Regions(joints, parameters, cl, theory, pair=True)
    for axis, given in enumerate((x_range, y_range)):
        if given is not None:
            name = f"{'xy'[axis]}_range"
            regions.ranges[axis] = checked_range(given, regions.shown[axis], name=name)

    with frame(look) as plot:
        plot.ax.set(xlim=regions.ranges[0], ylim=regions.ranges[1])
        regions.draw_pair(plot, 0, 1)
        regions.fill_legend(plot)
        return plot.finish(*map(axis_label, regions.shown))


@plot_function
def corner(
    joints: Several[JointPosterior],
    parameters: Sequence[str] | None = None,
    *,
    cl: float | Sequence[float] = (0.68, 0.95),
    theory: Theory = True,
    **look: Unpack[PlotOptions],
) -> Axes:
    """Draw the contours of every pair of parameters, with each one's posterior on the diagonal.

    Args:
        joints: One joint posterior, a list, or a mapping whose keys name them in the legend.
        parameters: The names of those to draw, in this order; by default all.
        ax: The axes whose place the panels take; by default those of a new figure.
        cl: The probability of each highest-density region, also on the diagonal.
        theory: True marks the reference values and False nothing. `contours` says how to give
            points of your own.

    Returns:
        The axes that hold the label and the legend. Their `child_axes` are the panels, row by row.

    Example:
        >>> import heprefprior as hrp
        >>> joint = hrp.joint_posterior(hrp.load("examples/s_and_t_channel.yaml"), precision=0.03)
        >>> len(hrp.plot.corner(joint).child_axes)
        3
    """
    regions = _Regions(joints, parameters, cl, theory, pair=False)

    with frame(look) as plot:
        panels = _panels(plot, regions.shown, regions.ranges)
        for (row, column), panel in panels.items():
            if row == column:
                regions.draw_marginals(panel, row)
            else:
                regions.draw_pair(panel, column, row)
        regions.fill_legend(plot)
        plot.finish("", "", named="xy")
        _tidy([panel.ax for panel in panels.values()])
        return plot.ax


class _Regions:
    """The credible regions of each pair of the shown parameters, and the theory's points.

    With `pair`, there must be just two parameters, which by default are the first two.
    """

    def __init__(
        self, joints: Several[JointPosterior], names: Any, cl: object, theory: Theory, *, pair: bool
    ) -> None:
        self.curves = series(joints, JointPosterior)
        results = [curve.result for curve in self.curves]
        known = results[0].names
        self.shown = _shown(results, known[: 2 if pair else None] if names is None else names)
        if pair and len(self.shown) != 2:
            raise InputError(f"parameters must be two names; got {names!r}. `corner` draws more")
        self.levels, self.points = _levels(cl), _theory_points(theory, self.shown, known)
        self.surfaces = {
            (i, j): [_surface(result, (x, y), self.levels) for result in results]
            for (i, x), (j, y) in combinations(enumerate(self.shown), 2)
        }
        self.ranges = [self._range(k, far=theory is not True) for k in range(len(self.shown))]

    def _range(self, k: int, *, far: bool) -> tuple[float, float]:
        """A range for the contours and the theory's marks. Distant ones count only if `far`."""
        inside = [
            (own.x, own.y)[pair.index(k)][own.heights >= own.levels[0]]
            for pair, surfaces in self.surfaces.items()
            for own in surfaces
            if k in pair
        ]
        low, high = widened(np.hstack(inside), 0)
        reach = np.inf if far else (0.5 + _FARTHEST_THEORY) * (high - low)
        marks = [p[k] for p in self.points.values() if abs(p[k, 0] - (low + high) / 2) < reach]
        start, stop = widened(np.hstack([low, high, *marks]), _MARGIN)
        return start if self.shown[k].signed or start > _NEAR_ZERO * stop else 0.0, stop

    def _in_view(self, point: Array) -> list[bool]:
        """For each parameter, whether a theory point lies in its range."""
        return [low <= x <= high for x, (low, high) in zip(point[:, 0], self.ranges, strict=True)]

    def _shades(self, plot: Frame) -> list[Any]:
        """For the regions from the outermost inwards, as if each lay over the one before."""
        colour = plot.line(self.curves[0].look)["color"]
        return [to_rgba(colour, 1 - 0.8 ** (k + 1)) for k in range(self.levels.size)]

    def draw_pair(self, plot: Frame, i: int, j: int) -> None:
        """Draw the regions and the theory with the i-th parameter along x and the j-th along y."""
        widths = plot.width * np.linspace(1, 0.6, self.levels.size)[::-1]
        for curve, own in zip(self.curves, self.surfaces[i, j], strict=True):
            mesh, line = (own.x, own.y, own.heights), plot.line(curve.look)
            if curve is self.curves[0]:
                bounds = [*own.levels, own.heights.max() + 1]
                plot.ax.contourf(*mesh, bounds, colors=self._shades(plot))
            look = {"colors": line["color"], "linestyles": [line["linestyle"]]}
            for path in plot.ax.contour(*mesh, own.levels, linewidths=widths, **look).get_paths():
                plot.keep_clear(*np.asarray(path.vertices).T)
            if own.median is not None:
                plot.ax.errorbar(*own.median, **plot.points(curve.look))
        for index, point in enumerate(self.points.values()):
            if all(self._in_view(point)[k] for k in (i, j)):
                errors = np.abs(point[:, 1:] - point[:, :1])[..., None]
                look = _theory_look(plot, index) | {"elinewidth": 0.7 * plot.width}
                bars = plot.ax.errorbar(point[i, 0], point[j, 0], errors[j], errors[i], **look)
                bars[0].set(clip_on=False, in_layout=False)
                plot.keep_clear(point[i], point[j, 2])

    def draw_marginals(self, plot: Frame, k: int) -> None:
        """Draw the posteriors of the k-th parameter, and shade the regions of the first."""
        drawn = []
        for curve in self.curves:
            result, line = curve.result.marginal(self.shown[k].name), plot.line(curve.look)
            regions = [result.region(cl) for cl in self.levels.tolist() if curve is self.curves[0]]
            ends = [end for region in regions for piece in region for end in piece]
            drawn.append(_densities.curve(result, *self.ranges[k], ends))
            plot.ax.plot(*drawn[-1][:2], **line)
            for region in regions:
                _densities.shade(plot.ax, drawn[-1], region, line["color"])
        _densities.set_heights(plot, drawn, log_y=False)
        for mark in (point[k] for point in self.points.values()):
            _densities.draw_theory(plot, mark.tolist() if np.ptp(mark) else [mark[0]], "")

    def fill_legend(self, plot: Frame) -> None:
        for curve in self.curves:
            plot.entry(Line2D([], [], marker="", **plot.line(curve.look)), curve.name)
        for level, shade in zip(self.levels[::-1], self._shades(plot)[::-1], strict=True):
            plot.entry(Patch(facecolor=shade, linewidth=0), f"{percent(level)} credible region")
        if any(own.median is not None for pair in self.surfaces.values() for own in pair):
            look = plot.points(self.curves[0].look)
            del look["elinewidth"], look["capsize"]
            plot.entry(Line2D([], [], **look), "Medians")
        for index, (label, point) in enumerate(self.points.items()):
            seen = self._in_view(point)
            note = "partly off scale" if sum(seen) > 1 else "off scale"
            text = label if all(seen) else f"{label} ({note})"
            plot.entry(Line2D([], [], **_theory_look(plot, index)), text)


def _shown(results: Sequence[JointPosterior], names: Any) -> list[Parameter]:
    """The parameters of these names, which all the results must have."""
    if not isinstance(names, list | tuple) or not 2 <= len(names) == len({*map(str, names)}):
        raise InputError(f"parameters must be a list of two or more different names; got {names!r}")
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
    count = effective_size(draws.weights)
    for level in levels[count * np.minimum(levels, 1 - levels) < _FEWEST_DRAWS]:
        raise InputError(
            f"the result keeps the equivalent of {count:.0f} draws of {listed(names)}, which are "
            f"too few for a {percent(level)} contour: it needs {_FEWEST_DRAWS} on each side"
        )
    values = draws.values[:, [draws.names.index(name) for name in names]]
    signed = np.array([joint.parameters[joint.names.index(name)].signed for name in names])
    return surface(values, draws.weights, signed, levels)


def _theory_look(plot: Frame, index: int) -> dict[str, Any]:
    marker = _THEORY_MARKERS[index % len(_THEORY_MARKERS)]
    size = plot.size * (1.1 if marker == "*" else 0.55)
    edge = {"mec": THEORY, "mew": plot.width / 2.5, "mfc": "white" if index % 2 else THEORY}
    return {"color": THEORY, "marker": marker, "ms": size, "ls": "none", "zorder": 4, **edge}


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
    plot: Frame, shown: Sequence[Parameter], ranges: Sequence[Any]
) -> dict[tuple[int, int], Frame]:
    """The lower triangle of a grid in the place of the plot's axes, by row and column."""
    host, figure, count = plot.ax, plot.figure, len(shown)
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
        if plot.styled:
            apply_to_frame(own)
        for axis, k, outer in ((own.xaxis, column, row == count - 1), (own.yaxis, row, not column)):
            _ticks.scale_down(axis, scale)
            _ticks.format_panel(axis)
            if axis is own.yaxis and row == column:
                axis.set_visible(False)
            elif outer:
                label = plot.say(axis_label(shown[k]))
                (own.set_xlabel if axis is own.xaxis else own.set_ylabel)(label, loc="center")
            else:
                axis.set_tick_params(label1On=False)
        panels[row, column] = plot.small_frame(own, scale)
    return panels


def _theory_points(
    theory: Any, shown: Sequence[Parameter], known: Sequence[str]
) -> dict[str, Array]:
    """By label, each shown parameter's value and the ends of its error bar, (parameters, 3)."""
    if theory is None or theory is False:
        return {}
    if theory is True:
        theory = [0.0 if parameter.signed else parameter.reference for parameter in shown]
    if not isinstance(theory, Mapping) or theory.keys() & set(known):
        theory = {"Theory": theory}
    names, points = [parameter.name for parameter in shown], {}
    for label, point in theory.items():
        values = point
        if isinstance(point, Mapping) and set(names) <= point.keys() <= set(known):
            values = [point[name] for name in names]
        if not isinstance(values, list | tuple | np.ndarray) or len(values) != len(names):
            raise InputError(
                f"theory: {label!r} needs a value for each of {listed(names)}, by name or in this "
                f"order; got {point!r}"
            )
        rows = [_with_errors(*pair, label) for pair in zip(values, shown, strict=True)]
        points[typeset(label, "theory")] = np.array(rows)
    return points


def _with_errors(given: object, parameter: Parameter, label: str) -> list[float]:
    where = f"theory: {parameter.name!r} of {label!r}"
    numbers = np.atleast_1d(floats(given, where))
    valid = numbers.ndim == 1 and 1 <= numbers.size <= 3 and np.isfinite(numbers).all()
    if not valid or (numbers[int(parameter.signed) :] < 0).any():
        raise InputError(
            f"{where} must be a value, (value, error) or (value, down, up), where only the value "
            f"of a signed parameter may be negative; got {given!r}"
        )
    value, *errors = numbers.tolist()
    errors = errors or [0.0]
    return [value, value - errors[0], value + errors[-1]]
