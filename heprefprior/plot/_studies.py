"""Plots of expected limits and of coverage."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Unpack

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from heprefprior._checks import choice, floats
from heprefprior.errors import InputError
from heprefprior.plot._frame import GREEN, REGION, YELLOW, frame
from heprefprior.plot._rows import name_rows
from heprefprior.plot._series import common_parameter, refuse_signed, series
from heprefprior.plot._style import Look, LookOptions
from heprefprior.plot._text import equals, limit_name, symbol, with_unit
from heprefprior.results.coverage import Coverage
from heprefprior.results.expected import Expected
from heprefprior.results.tables import percent

_HALF_ROW = 0.35
_FEW_REPLICATIONS = 8


def expected(
    results: Expected | Iterable[Expected] | Mapping[str, Expected],
    *,
    ax: Axes | None = None,
    observed: float | Iterable[float] | Iterable[tuple[float, float]] | None = None,
    log_x: bool = False,
    **look: Unpack[LookOptions],
) -> Axes:
    """Draw the bands of expected limits, a row per result.

    A signed parameter has bands for both ends of its central interval.

    Args:
        results: one result, a list, or a mapping whose keys name the rows.
        ax: the axes to draw on; by default those of a new figure.
        observed: one observed limit for each row, or a pair (low, high) if the parameter is signed.
        log_x: whether the x axis is logarithmic.
        look: the style, labels and texts, as described in `heprefprior.plot`.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=9, signal=1, background=3)
        >>> limit = hrp.posterior(model).upper_limit()
        >>> ax = hrp.plot.expected(hrp.expected(model), observed=limit)
    """
    rows = series(results, Expected)
    found = [row.result for row in rows]
    parameter = common_parameter(found)
    cl, truth = _shared(found, "cl"), _shared(found, "true_value")
    if log_x:
        refuse_signed(parameter, "log_x")
    sides = 1 + parameter.signed
    bands = np.array([band for r in found for band in (r.lower_limits, r.upper_limits) if band])
    if len(bands) != sides * len(rows):
        raise InputError("results in one plot must be all of a signed parameter, or none of them")
    limits = np.array([])
    if observed is not None:
        limits = floats(
            list(observed) if isinstance(observed, Iterable) else [observed], "observed"
        )
        valid = np.isfinite(limits) & (parameter.signed | (limits > 0))
        if limits.size != len(bands) or not valid.all():
            wanted = "pairs (low, high)" if parameter.signed else "positive limits"
            raise InputError(f"observed must be {len(rows)} {wanted}; got {observed!r}")
        limits = limits.ravel()

    with frame(ax, Look(**look), rows=2 * len(rows) + 4) as plot:
        low, high = np.append(bands, limits).min(), np.append(bands, limits).max()
        ends = (low / 1.5, high * 1.5) if log_x else (0, 1.08 * high)
        if parameter.signed:
            ends = low - 0.08 * (high - low), high + 0.08 * (high - low)
        plot.ax.set(xscale="log" if log_x else "linear", xlim=ends)
        name_rows(plot, [row.name for row in rows], tall=True)
        y = -np.arange(len(rows)).repeat(sides)
        wide, narrow = (
            plot.ax.barh(
                y, bands[:, -1 - i] - bands[:, i], 2 * _HALF_ROW, bands[:, i], color=colour
            )
            for i, colour in enumerate((YELLOW, GREEN))
        )
        line: dict[str, Any] = {"color": "black", "linewidth": plot.width}
        if limits.size:
            plot.ax.vlines(limits, y - _HALF_ROW, y + _HALF_ROW, **line)
            plot.entry(plot.ax.plot(limits, y, "o", ms=0.42 * plot.size, **line)[0], "Observed")
        median = plot.ax.vlines(bands[:, 2], y - _HALF_ROW, y + _HALF_ROW, linestyles="--", **line)
        plot.entry(median, "Median expected")
        plot.entry(narrow, "Expected ±1σ")
        plot.entry(wide, "Expected ±2σ")
        if pieces := [(-k, *piece) for k, r in enumerate(found) for piece in r.region or ()]:
            height, left, right = np.array(pieces).T
            bars = plot.ax.barh(height, right - left, _HALF_ROW / 4, left, color=REGION)
            plot.entry(bars, "Asimov highest-density region")
        xlabel = with_unit(f"{limit_name(parameter, cl)} on {symbol(parameter)}", parameter)
        return plot.finish(xlabel, "", title=f"If {equals(parameter, truth)}", named="y")


def coverage(
    results: Coverage | Iterable[Coverage] | Mapping[str, Coverage],
    *,
    ax: Axes | None = None,
    kind: Literal["upper", "central"] = "upper",
    log_x: bool = False,
    **look: Unpack[LookOptions],
) -> Axes:
    """Draw the coverage of upper limits or central intervals against the number of replications.

    Args:
        results: one result, a list, or a mapping whose keys name them in the legend.
        ax: the axes to draw on; by default those of a new figure.
        kind: "upper" for upper limits, or "central" for central intervals.
        log_x: whether the x axis is logarithmic.
        look: the style, labels and texts, as described in `heprefprior.plot`.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=9, signal=1, background=3)
        >>> ax = hrp.plot.coverage(hrp.coverage(model, true_value=5, replications=[1, 2]))
    """
    curves = series(results, Coverage)
    found = [curve.result for curve in curves]
    upper = choice(kind, ("upper", "central"), "kind") == "upper"
    cl = _shared(found, "cl" if upper else "interval_cl")
    counts = np.unique(np.concatenate([result.replications for result in found]))

    with frame(ax, Look(**look)) as plot:
        margin = max(0.06 * np.ptp(counts), 0.5)
        ends = (
            (counts[0] / 1.4, counts[-1] * 1.4)
            if log_x
            else (counts[0] - margin, counts[-1] + margin)
        )
        plot.ax.set(xscale="log" if log_x else "linear", xlim=ends)
        to_axes = plot.ax.transScale + plot.ax.transLimits
        low = high = cl
        for index, (result, name, look_index) in enumerate(curves):
            y = np.array(result.upper_limit_coverage if upper else result.interval_coverage)
            errors = (
                result.upper_limit_coverage_errors if upper else result.interval_coverage_errors
            )
            # Side by side, so that error bars do not hide each other.
            places = to_axes.transform(np.column_stack([result.replications, y]))
            places[:, 0] += 0.012 * (index - (len(curves) - 1) / 2)
            x = to_axes.inverted().transform(places)[:, 0]
            plot.entry(plot.ax.errorbar(x, y, errors, **plot.points(look_index)), name)
            plot.keep_clear(x, y + errors)
            low, high = min(low, (y - errors).min()), max(high, (y + errors).max())
        credibility = plot.ax.axhline(cl, color="#555555", linestyle="--", lw=0.6 * plot.width)
        plot.entry(credibility, "Credibility")
        plot.keep_clear(ends, cl)
        margin = max(0.15 * (high - low), 0.005)
        plot.ax.set_ylim(low - margin, high + margin)
        if counts.size <= _FEW_REPLICATIONS:
            plot.name_x_ticks(counts.astype(float), [str(count) for count in counts])
        elif not log_x:
            plot.ax.xaxis.set_major_locator(
                ticker.MaxNLocator(5, steps=(1, 2, 5, 10), integer=True)
            )
        truths = {result.true_value for result in found}
        title = f"At {equals(common_parameter(found), *truths)}" if len(truths) == 1 else None
        ylabel = f"Coverage of {percent(cl)} {'upper limits' if upper else 'intervals'}"
        named = "" if log_x and counts.size > _FEW_REPLICATIONS else "x"
        return plot.finish("Replications", ylabel, title=title, named=named)


def _shared(results: list[Any], name: str) -> float:
    values = {getattr(result, name) for result in results}
    if len(values) > 1:
        raise InputError(f"results in one plot must have the same {name}; got {sorted(values)}")
    return float(values.pop())
