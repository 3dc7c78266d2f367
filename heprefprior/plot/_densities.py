"""Plots of posteriors and priors."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, Unpack

import numpy as np
from matplotlib.axes import Axes

from heprefprior._checks import choice, number, probability
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.plot import _ticks
from heprefprior.plot._frame import THEORY, THEORY_BAND, Frame, frame, widened
from heprefprior.plot._inputs import (
    Several,
    Uncertainty,
    band_factors,
    checked_range,
    common_parameter,
    series,
)
from heprefprior.plot._style import PlotOptions, plot_function
from heprefprior.plot._text import (
    axis_label,
    equals,
    estimate_text,
    limit_text,
    plain,
    region_text,
    symbol,
    with_unit,
)
from heprefprior.results.density import Density
from heprefprior.results.histogram import bulk
from heprefprior.results.posterior import IntervalKind, Posterior
from heprefprior.results.prior import Prior
from heprefprior.results.tables import percent

Kind: TypeAlias = Literal["upper", "region"] | IntervalKind
Pieces: TypeAlias = Sequence[tuple[float, float]]
Curve: TypeAlias = tuple[Array, Array, bool]
"""Its x, its y, and whether it may diverge at zero."""

_POINTS = 400
_PRIOR_POINTS = 120
_PRIOR_RANGE = 5.0
"""In units of the parameter's reference value."""
_LOG_DEPTH = 1e-4
"""How far below its peak a logarithmic axis shows a density."""
_LOG_OUTSIDE = 2e-3
"""The probability that a logarithmic x axis leaves out on each side."""
# The ends of an x axis, in units of the place where the density in ln x peaks.
_WIDEST_LINEAR, _WIDEST = 50.0, 1e15
# A curve that diverges at zero leaves the plot at this fraction of the range.
_DIVERGENCE_CUT = 0.01
_KINDS = {"upper": "upper limit", "region": "highest-density region"}
# The estimate that goes with each kind of interval.
_ESTIMATES: dict[Any, Any] = {
    "central": ("Median", Posterior.median),
    "shortest": ("Mode", Posterior.mode),
    "intrinsic": ("Intrinsic estimate", Posterior.intrinsic_estimate),
}


@plot_function
def posterior(
    posteriors: Several[Posterior],
    *,
    cl: float | None = 0.95,
    kind: Kind = "upper",
    x_range: tuple[float, float] | None = None,
    log_x: bool | None = None,
    log_y: bool = False,
    numbers: bool = False,
    theory: float | None = None,
    theory_band: Uncertainty | None = None,
    **look: Unpack[PlotOptions],
) -> Axes:
    """Draw posterior densities. The keys of a mapping name them in the legend.

    Args:
        posteriors: One posterior, a list or a mapping.
        cl: The probability of the region whose ends are marked. The first posterior's is shaded.
            None marks nothing.
        kind: "upper" for an upper limit, "region" for the highest-density region, or a kind of
            interval. An upper limit does not bound a signed parameter, which gets the region.
        x_range: The ends of the x axis.
        log_x: By default, the x axis is logarithmic if a heavy tail would hide the peaks.
        log_y: Whether the y axis is logarithmic.
        numbers: Whether the legend gives each limit or region, or each estimate with its interval.
        theory: The predicted value, which is drawn as a vertical line.
        theory_band: Its relative uncertainty, or a pair (down, up).

    Returns:
        The axes. Save the plot with `ax.figure.savefig`.

    Example:
        >>> import heprefprior as hrp
        >>> result = hrp.posterior(hrp.counting(observed=9, signal=1, background=3))
        >>> ax = hrp.plot.posterior(result, numbers=True, theory=5, theory_band=0.1)
    """
    curves = series(posteriors, Posterior)
    results = [curve.result for curve in curves]
    parameter = common_parameter(results)
    kind = choice(kind, ("upper", "region", *_ESTIMATES), "kind")
    kind = "region" if kind == "upper" and parameter.signed else kind
    regions = [[] if cl is None else _region(result, cl, kind) for result in results]
    ends = [[end for piece in region for end in piece] for region in regions]
    if numbers and cl is None:
        raise InputError("numbers needs a cl: they are the limit or the interval of that level")
    predicted = _predicted(theory, theory_band, parameter)
    if x_range is not None:
        start, stop = checked_range(x_range, parameter, log=bool(log_x))
        if predicted and not start <= predicted[0] <= stop:
            raise InputError(f"theory = {theory!r} lies outside x_range = {x_range!r}")
    elif parameter.signed:
        span = [*bulk([result._density for result in results]), *predicted, *np.hstack(ends)]
        start, stop = checked_range(widened(span, 0.04), parameter, log=bool(log_x))
    else:
        start, stop, log_x = _own_range(results, [e[-1] for e in ends if e], predicted, log_x)

    with frame(look) as plot:
        plot.set_x((start, stop), log=log_x)
        drawn = []
        for (result, name, look_index), region, own in zip(curves, regions, ends, strict=True):
            drawn.append(curve(result, start, stop, own, log=bool(log_x)))
            quoted = f"\n{_quoted(result, region, kind)}" if numbers else ""
            _draw_curve(plot, drawn[-1], look_index, name + quoted)
            if region:
                marks = np.array([end for end in own if (end or parameter.signed) and end <= stop])
                line = plot.line(look_index, linewidth=0.6 * plot.width)
                plot.ax.vlines(marks, 0, result.pdf(marks), **line)
        if cl is not None:
            shaded = shade(plot.ax, drawn[0], regions[0], plot.line(curves[0].look)["color"])
            estimate = f"{_ESTIMATES[kind][0]}, " if numbers and kind in _ESTIMATES else ""
            plot.entry(shaded, f"{estimate}{percent(cl)} {_KINDS.get(kind, f'{kind} interval')}")
        set_heights(plot, drawn, log_y=log_y)
        if predicted:
            value = f": {equals(parameter, predicted[0])}" if numbers else ""
            draw_theory(plot, predicted, f"Theory{value}")
        unit = plain(parameter.unit)
        per_unit = f" [1/{unit if unit.isalnum() else f'({unit})'}]" if unit else ""
        return plot.finish(axis_label(parameter), f"Posterior density{per_unit}")


@plot_function
def prior(
    priors: Several[Prior],
    *,
    x_range: tuple[float, float] | None = None,
    log_x: bool = False,
    log_y: bool = False,
    **look: Unpack[PlotOptions],
) -> Axes:
    """Draw marginal priors, by default up to five times the parameter's reference value.

    They are improper, so each is scaled to 1 at the reference value, or in the middle of a range
    that does not hold it well. A signed parameter's prior, which may vanish, is scaled at a round
    value where it is large.

    Args:
        priors: One prior, a list, or a mapping whose keys name them in the legend.
        x_range: The ends of the x axis.
        log_x: Whether the x axis is logarithmic.
        log_y: Whether the y axis is logarithmic.

    Returns:
        The axes. Save the plot with `ax.figure.savefig`.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=9, signal=1, background=3)
        >>> ax = hrp.plot.prior(hrp.prior(model), x_range=(0, 20))
    """
    curves = series(priors, Prior)
    parameter = common_parameter([curve.result for curve in curves])
    reference = parameter.reference
    if x_range is None:
        end = _PRIOR_RANGE * reference
        x_range = (reference / 100, reference * 100) if log_x else (-end * parameter.signed, end)
    start, stop = checked_range(x_range, parameter, log=log_x)
    if parameter.signed:  # finely, for the dip where the yields turn
        x = np.linspace(start, stop, _POINTS + 1)
        reference = _highest_tick([c.result for c in curves], start, stop)
    elif log_x:
        x = np.geomspace(start, stop, _PRIOR_POINTS)
    else:  # finer towards the start, where priors are steep
        x = start + (stop - start) * np.linspace(1e-3, 1, _PRIOR_POINTS) ** 2
    if not (parameter.signed or x[_PRIOR_POINTS // 5] <= reference <= stop):
        middle = x[_PRIOR_POINTS // 2]
        reference = next(r for d in range(1, 18) if start < (r := float(f"{middle:.{d}g}")) < stop)

    with frame(look) as plot:
        plot.set_x((start, stop), log=log_x)
        drawn = []
        for result, name, look_index in curves:
            values = result(np.append(x, reference))
            drawn.append((x, values[:-1] / values[-1], start == 0))
            _draw_curve(plot, drawn[-1], look_index, name)
        set_heights(plot, drawn, log_y=log_y)
        ylabel = f"Prior, relative to {equals(parameter, reference)}"
        return plot.finish(axis_label(parameter), ylabel)


def _draw_curve(plot: Frame, drawn: Curve, look: int, name: str) -> None:
    (line,) = plot.ax.plot(*drawn[:2], **plot.line(look))
    plot.entry(line, name)
    plot.runaways.append(line)


def _highest_tick(priors: Sequence[Prior], start: float, stop: float) -> float:
    """The round value at which all the priors are nearest to their largest."""
    ticks = _ticks.round_values(start, stop, 10)[::-1]
    heights = np.nan_to_num([own(ticks) for own in priors], posinf=0)
    if not heights.min(axis=0).any():
        raise InputError(f"a prior vanishes from {start:g} to {stop:g}; give another x_range")
    return float(ticks[np.argmax((heights.T / heights.max(axis=1)).min(axis=1))])


def curve(
    result: Posterior, start: float, stop: float, ends: Sequence[float], *, log: bool = False
) -> Curve:
    """The density over a range, with a point at each of the `ends`."""
    grid = (np.geomspace if log else np.linspace)(start, stop, _POINTS)
    # The quantiles resolve a peak that is narrow beside the range.
    x = np.concatenate([grid, result.ppf(np.linspace(0, 1, _POINTS)[1:-1]), ends])
    x = np.unique(np.clip(x, start, stop))
    if start == 0:
        x[0] = 1e-9 * x[1]
    return x, result.pdf(x), start == 0 and bool(np.isinf(result.pdf(0.0)))


def shade(ax: Axes, drawn: Curve, region: Pieces, colour: Any) -> Any:
    x, y, _ = drawn
    inside = np.any([(x >= low) & (x <= high) for low, high in region], axis=0)
    return ax.fill_between(x, y, where=inside.tolist(), color=colour, alpha=0.2, linewidth=0)


def _own_range(
    results: list[Posterior], marks: list[float], predicted: list[float], log_x: bool | None
) -> tuple[float, float, bool]:
    """A range that shows the peaks and the marks, and whether it is logarithmic."""
    densities = [r._density for r in results if isinstance(r._density, Density)]
    peak = max(float(np.exp(d.log_x[np.argmax(d.log_density)])) for d in densities)
    start, stop = bulk(densities)
    marks = marks + predicted
    stop = max([stop, *(start + 1.1 * (mark - start) for mark in marks)])
    if log_x is None:
        log_x = stop > _WIDEST_LINEAR * peak
    if log_x:
        ends = np.array([result.ppf([_LOG_OUTSIDE, 1 - _LOG_OUTSIDE]) for result in results])
        start, stop = ends.min(), max([min(ends.max(), 10 * stop), *(1.1 * mark for mark in marks)])
    if predicted:
        lowest = min(predicted)
        start = min(start, lowest / 1.5 if log_x else max(lowest - 0.08 * (stop - lowest), 0))
    return start, min(stop, _WIDEST * peak), log_x


def _predicted(theory: float | None, band: Uncertainty | None, parameter: Parameter) -> list[float]:
    """The predicted value and the edges of its band, as far as they are given."""
    if theory is None:
        if band is not None:
            raise InputError("theory_band needs a theory")
        return []
    value = number(theory, "theory", above=-np.inf if parameter.signed else 0)
    return [value, *([] if band is None else value * band_factors(band))]


def draw_theory(plot: Frame, predicted: list[float], name: str) -> None:
    """As high as the curves, so that the legend has room above."""
    (value, *edges), heights = predicted, plot.ax.get_ylim()
    heights = (heights[0], heights[1] / 1.04)
    look: dict[str, Any] = {"color": THEORY, "linestyle": "-.", "linewidth": plot.width}
    (line,) = plot.ax.plot([value, value], heights, **look)
    if edges:
        plot.entry((line, plot.ax.fill_betweenx(heights, edges[0], edges[1], **THEORY_BAND)), name)
    else:
        plot.entry(line, name)
    plot.keep_clear(predicted, heights[1])


def _quoted(result: Posterior, region: Pieces, kind: str) -> str:
    """The limit, the region, or the estimate and its interval, with no digit that is only noise."""
    low, high = region[0]
    noise = float(result.ppf_error(result.cdf(region)).max())
    if kind == "region":
        text = region_text(region, noise)
    elif kind == "upper":
        width = float(np.ptp(result.interval()))
        text = f"< {limit_text(high, width, noise)}"
    else:
        text = f"= {estimate_text(_ESTIMATES[kind][1](result), low, high, noise)}"
    return with_unit(f"{symbol(result.parameter)} {text}", result.parameter)


def _region(result: Posterior, cl: float, kind: Kind) -> Pieces:
    cl = probability(cl, "cl")
    if kind == "upper":
        return [(0.0, result.upper_limit(cl))]
    return result.region(cl) if kind == "region" else [result.interval(cl, kind)]


def set_heights(plot: Frame, curves: list[Curve], *, log_y: bool) -> None:
    """Set the y range."""
    peaks, lowest = [], np.inf
    for x, y, diverges in curves:
        shown = np.isfinite(y) & (y > 0)
        if diverges and y[0] > 3 * np.interp(_DIVERGENCE_CUT * x[-1], x, y):
            # Past the pole. With a heavy tail, that is still within the bulk of the probability.
            shown &= x >= _DIVERGENCE_CUT * x[-1] / (30 if log_y else 1)
        if shown.any():
            peaks.append(y[shown].max())
            lowest = min(lowest, y[shown].min())
            plot.keep_clear(x[shown], y[shown])
    top = max(peaks, default=1.0)
    if log_y:
        depth = _LOG_DEPTH ** (2 if plot.ax.get_xscale() == "log" else 1)
        bottom = max(lowest / 2, depth * min(peaks)) if peaks else depth
        plot.ax.set(yscale="log", ylim=(bottom, 2 * top))
    else:
        plot.ax.set_ylim(0, 1.08 * top)
