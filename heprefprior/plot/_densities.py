"""Plots of posteriors and priors."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Unpack

import numpy as np
from matplotlib.axes import Axes

from heprefprior._checks import floats, number, probability
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.plot._frame import Frame, frame
from heprefprior.plot._series import common_parameter, series
from heprefprior.plot._style import Look, LookOptions
from heprefprior.plot._text import equals, estimate_text, limit_text, plain, symbol, with_unit
from heprefprior.plot._theory import THEORY, THEORY_BAND, Uncertainty, band_factors
from heprefprior.results.histogram import bulk
from heprefprior.results.posterior import IntervalKind, Posterior
from heprefprior.results.prior import Prior
from heprefprior.results.tables import percent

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
# The estimate that goes with each kind of interval.
_ESTIMATES = {
    "central": ("Median", Posterior.median),
    "shortest": ("Mode", Posterior.mode),
    "intrinsic": ("Intrinsic estimate", Posterior.intrinsic_estimate),
}


def posterior(
    posteriors: Posterior | Iterable[Posterior] | Mapping[str, Posterior],
    *,
    ax: Axes | None = None,
    cl: float | None = 0.95,
    kind: Literal["upper"] | IntervalKind = "upper",
    x_range: tuple[float, float] | None = None,
    log_x: bool | None = None,
    log_y: bool = False,
    numbers: bool = False,
    theory: float | None = None,
    theory_band: Uncertainty | None = None,
    **look: Unpack[LookOptions],
) -> Axes:
    """Draw posterior densities. The keys of a mapping name them in the legend.

    Args:
        posteriors: one posterior, a list or a mapping.
        ax: the axes to draw on; by default those of a new figure.
        cl: the probability of the region whose ends are marked. The first posterior's is shaded.
            None marks nothing.
        kind: "upper" for an upper limit, or a kind of interval.
        x_range: the ends of the x axis.
        log_x: by default, the x axis is logarithmic if a heavy tail would hide the peaks.
        log_y: whether the y axis is logarithmic.
        numbers: whether the legend gives each limit, or each estimate with its interval.
        theory: the predicted value, which is drawn as a vertical line.
        theory_band: its relative uncertainty, or a pair (down, up).
        look: the style, labels and texts, as described in `heprefprior.plot`.

    Example:
        >>> import heprefprior as hrp
        >>> result = hrp.posterior(hrp.counting(observed=9, signal=1, background=3))
        >>> ax = hrp.plot.posterior(result, numbers=True, theory=5, theory_band=0.1)
    """
    curves = series(posteriors, Posterior)
    results = [curve.result for curve in curves]
    parameter = common_parameter(results)
    regions = [] if cl is None else [_region(result, cl, kind) for result in results]
    if numbers and cl is None:
        raise InputError("numbers needs a cl: they are the limit or the interval of that level")
    predicted = _predicted(theory, theory_band)
    if x_range is not None:
        start, stop = _checked_range(x_range, bool(log_x))
        if predicted and not start <= predicted[0] <= stop:
            raise InputError(f"theory = {theory!r} lies outside x_range = {x_range!r}")
    else:
        start, stop, log_x = _own_range(results, [high for _, high in regions], predicted, log_x)
    grid = np.geomspace(start, stop, _POINTS) if log_x else np.linspace(start, stop, _POINTS)

    with frame(ax, Look(**look)) as plot:
        plot.ax.set(xscale="log" if log_x else "linear", xlim=(start, stop))
        drawn = []
        for index, (result, name, look_index) in enumerate(curves):
            # The quantiles resolve a peak that is narrow beside the range.
            x = np.concatenate([grid, result.ppf(np.linspace(0, 1, _POINTS)[1:-1])])
            x = np.unique(np.clip(np.append(x, regions[index] if regions else []), start, stop))
            x = np.maximum(x, 1e-9 * x[1])
            y = result.pdf(x)
            line = plot.line(look_index)
            quoted = f"\n{_quoted(result, regions[index], kind)}" if numbers else ""
            plot.entry(plot.ax.plot(x, y, **line)[0], name + quoted)
            plot.runaways.append(plot.ax.lines[-1])
            drawn.append((x, y, bool(np.isinf(result.pdf(0.0))) and start == 0))
            if regions:
                ends = np.array([end for end in regions[index] if 0 < end <= stop])
                marks = {**line, "linewidth": 0.6 * plot.width}
                plot.ax.vlines(ends, 0, result.pdf(ends), **marks)
        if cl is not None:
            (x, y, _), (low, high) = drawn[0], regions[0]
            colour = plot.line(curves[0].look)["color"]
            inside = (x >= low) & (x <= high)
            shade = plot.ax.fill_between(x, y, where=inside, color=colour, alpha=0.2, linewidth=0)
            what = "upper limit" if kind == "upper" else f"{kind} interval"
            estimate = f"{_ESTIMATES[kind][0]}, " if numbers and kind != "upper" else ""
            plot.entry(shade, f"{estimate}{percent(cl)} {what}")
        _set_heights(plot, drawn, log_y=log_y)
        if predicted:
            value = f": {equals(parameter, predicted[0])}" if numbers else ""
            _draw_theory(plot, predicted, f"Theory{value}")
        per_unit = f" [1/{_bracketed(plain(parameter.unit))}]" if parameter.unit else ""
        return plot.finish(with_unit(symbol(parameter), parameter), f"Posterior density{per_unit}")


def prior(
    priors: Prior | Iterable[Prior] | Mapping[str, Prior],
    *,
    ax: Axes | None = None,
    x_range: tuple[float, float] | None = None,
    log_x: bool = False,
    log_y: bool = False,
    **look: Unpack[LookOptions],
) -> Axes:
    """Draw marginal priors, by default up to five times the parameter's reference value.

    They are improper, so each is scaled to 1 at the reference value, or in the middle of a range
    that does not hold it well.

    Args:
        priors: one prior, a list, or a mapping whose keys name them in the legend.
        ax: the axes to draw on; by default those of a new figure.
        x_range: the ends of the x axis.
        log_x: whether the x axis is logarithmic.
        log_y: whether the y axis is logarithmic.
        look: the style, labels and texts, as described in `heprefprior.plot`.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=9, signal=1, background=3)
        >>> ax = hrp.plot.prior(hrp.prior(model), x_range=(0, 20))
    """
    curves = series(priors, Prior)
    parameter = common_parameter([curve.result for curve in curves])
    reference = parameter.reference
    if x_range is None:
        x_range = (reference / 100, reference * 100) if log_x else (0, _PRIOR_RANGE * reference)
    start, stop = _checked_range(x_range, log_x)
    if log_x:
        x = np.geomspace(start, stop, _PRIOR_POINTS)
    else:  # finer towards the start, where priors are steep
        x = start + (stop - start) * np.linspace(1e-3, 1, _PRIOR_POINTS) ** 2
    if not x[_PRIOR_POINTS // 5] <= reference <= stop:
        middle = x[_PRIOR_POINTS // 2]
        reference = next(r for d in range(1, 18) if start < (r := float(f"{middle:.{d}g}")) < stop)

    with frame(ax, Look(**look)) as plot:
        plot.ax.set(xscale="log" if log_x else "linear", xlim=(start, stop))
        drawn = []
        for result, name, look_index in curves:
            values = result(np.append(x, reference))
            y = values[:-1] / values[-1]
            plot.entry(plot.ax.plot(x, y, **plot.line(look_index))[0], name)
            plot.runaways.append(plot.ax.lines[-1])
            drawn.append((x, y, start == 0))
        _set_heights(plot, drawn, log_y=log_y)
        ylabel = f"Prior, relative to {equals(parameter, reference)}"
        return plot.finish(with_unit(symbol(parameter), parameter), ylabel)


def _own_range(
    results: list[Posterior], marks: list[float], predicted: list[float], log_x: bool | None
) -> tuple[float, float, bool]:
    """A range that shows the peaks and the marks, and whether it is logarithmic."""
    densities = [result._density for result in results]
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


def _predicted(theory: float | None, band: Uncertainty | None) -> list[float]:
    """The predicted value and the edges of its band, as far as they are given."""
    if theory is None:
        if band is not None:
            raise InputError("theory_band needs a theory")
        return []
    value = number(theory, "theory", above=0)
    return [value, *([] if band is None else value * band_factors(band))]


def _draw_theory(plot: Frame, predicted: list[float], name: str) -> None:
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


def _quoted(result: Posterior, region: tuple[float, float], kind: str) -> str:
    """The limit, or the estimate and its interval, with no digit that is only sampling noise."""
    low, high = region
    noise = float(result.ppf_error(result.cdf([end for end in region if end > 0])).max())
    if kind == "upper":
        width = float(np.ptp(result.interval()))
        text = f"< {limit_text(high, width, noise)}"
    else:
        text = f"= {estimate_text(_ESTIMATES[kind][1](result), low, high, noise)}"
    return f"{symbol(result.parameter)} {text} {plain(result.parameter.unit)}".rstrip()


def _region(
    result: Posterior, cl: float, kind: Literal["upper"] | IntervalKind
) -> tuple[float, float]:
    cl = probability(cl, "cl")
    return (0.0, result.upper_limit(cl)) if kind == "upper" else result.interval(cl, kind)


def _checked_range(x_range: object, log_x: bool) -> tuple[float, float]:
    ends = floats(x_range, "x_range")
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1] < np.inf or (log_x and ends[0] == 0):
        least = "above 0" if log_x else "from 0 up"
        raise InputError(f"x_range must be two rising numbers {least}; got {x_range!r}")
    return float(ends[0]), float(ends[1])


def _set_heights(plot: Frame, curves: list[tuple[Array, Array, bool]], *, log_y: bool) -> None:
    """Set the y range from each curve's x, its y, and whether it may diverge at zero."""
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


def _bracketed(unit: str) -> str:
    return unit if unit.isalnum() else f"({unit})"
