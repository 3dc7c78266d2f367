"""Plots of the studies of one model: expected limits, coverage, robustness and evidence."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Unpack

import numpy as np
from matplotlib.axes import Axes

from heprefprior._checks import choice, floats
from heprefprior.errors import InputError
from heprefprior.plot import _ticks
from heprefprior.plot._frame import GREEN, REGION, YELLOW, frame, widened
from heprefprior.plot._inputs import (
    Several,
    common_parameter,
    marked,
    refuse_signed,
    require,
    series,
)
from heprefprior.plot._rows import MAX_ROWS, Rows
from heprefprior.plot._style import PlotOptions, plot_function
from heprefprior.plot._text import axis_label, equals, limit_name, minus, plain, symbol
from heprefprior.results.coverage import Coverage
from heprefprior.results.evidence import Evidence
from heprefprior.results.expected import Expected
from heprefprior.results.reports import NOT_CONVERGED, converged
from heprefprior.results.robustness import Robustness, Variant, variant_name
from heprefprior.results.summary import INTERVAL_CL
from heprefprior.results.tables import percent

_HALF_ROW = 0.35
_FEW_REPLICATIONS = 8


@plot_function
def expected(
    results: Several[Expected],
    *,
    observed: float | Iterable[float] | Iterable[tuple[float, float]] | None = None,
    log_x: bool = False,
    **look: Unpack[PlotOptions],
) -> Axes:
    """Draw the bands of expected limits, a row per result.

    A signed parameter has bands for both ends of its central interval.

    Args:
        results: One result, a list, or a mapping whose keys name the rows.
        observed: One observed limit for each row, or a pair (low, high) if the parameter is signed.
        log_x: Whether the x axis is logarithmic.

    Returns:
        The axes. Save the plot with `ax.figure.savefig`.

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
        given = list(observed) if isinstance(observed, Iterable) else [observed]
        limits = floats(given, "observed").ravel()
        valid = np.isfinite(limits) & (parameter.signed | (limits > 0))
        if limits.size != len(bands) or not valid.all():
            wanted = "pairs (low, high)" if parameter.signed else "positive limits"
            raise InputError(f"observed must be {len(rows)} {wanted}; got {observed!r}")

    with frame(look, rows=2 * len(rows) + 4) as plot:
        low, high = widened(np.append(bands, limits), 0.08 * parameter.signed)
        ends = (low / 1.5, high * 1.5) if log_x else (0, 1.08 * high)
        plot.set_x((low, high) if parameter.signed else ends, log=log_x)
        y = Rows(plot, [row.name for row in rows], tall=True).y.repeat(sides)
        wide = plot.ax.barh(y, bands[:, 4] - bands[:, 0], 2 * _HALF_ROW, bands[:, 0], color=YELLOW)
        narrow = plot.ax.barh(y, bands[:, 3] - bands[:, 1], 2 * _HALF_ROW, bands[:, 1], color=GREEN)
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
        xlabel = axis_label(parameter, f"{limit_name(parameter, cl)} on ")
        return plot.finish(xlabel, "", title=f"If {equals(parameter, truth)}", named="y")


@plot_function
def coverage(
    results: Several[Coverage],
    *,
    kind: Literal["upper", "central"] = "upper",
    log_x: bool = False,
    **look: Unpack[PlotOptions],
) -> Axes:
    """Draw the coverage of upper limits or central intervals against the number of replications.

    Args:
        results: One result, a list, or a mapping whose keys name them in the legend.
        kind: "upper" for upper limits, or "central" for central intervals.
        log_x: Whether the x axis is logarithmic.

    Returns:
        The axes. Save the plot with `ax.figure.savefig`.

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

    with frame(look) as plot:
        margin = max(0.06 * np.ptp(counts), 0.5)
        ends = counts[[0, -1]] * [1 / 1.4, 1.4] if log_x else counts[[0, -1]] + [-margin, margin]
        plot.set_x(ends, log=log_x)
        low = high = cl
        for index, (result, name, look_index) in enumerate(curves):
            y = np.array(result.upper_limit_coverage if upper else result.interval_coverage)
            errors = (
                result.upper_limit_coverage_errors if upper else result.interval_coverage_errors
            )
            # Side by side, so that error bars do not hide each other.
            places = plot.to_axes.transform(np.column_stack([result.replications, y]))
            places[:, 0] += 0.012 * (index - (len(curves) - 1) / 2)
            x = plot.to_axes.inverted().transform(places)[:, 0]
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
            _ticks.format_integers(plot.ax.xaxis)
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


@plot_function
def robustness(
    result: Robustness, *, parameter: str | None = None, **look: Unpack[PlotOptions]
) -> Axes:
    """Draw each variant's median, central interval and limits, beside the nominal ones.

    Args:
        result: The result of `heprefprior.robustness`.
        parameter: The name of the parameter to draw, if there are several; by default the first.

    Returns:
        The axes. Save the plot with `ax.figure.savefig`.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=9, signal=1, background=3)
        >>> ax = hrp.plot.robustness(hrp.robustness(model))
    """
    require(result, Robustness)
    symbols = {p.name: symbol(p) for p in result.parameters}
    name = result.parameter.name if parameter is None else parameter
    result = result.marginal(choice(name, tuple(symbols), "parameter"))
    shown, variants = result.parameter, [v for v in result.variants if v.interval is not None]
    if len(variants) > MAX_ROWS:
        nominal = variants[0].upper_limit or 0.0
        largest = sorted(variants[1:], key=lambda v: -abs((v.upper_limit or 0.0) - nominal))
        variants = variants[:1] + largest[: MAX_ROWS - 1]
    columns = [(v.median, *(v.interval or ())) for v in variants]
    medians, lows, highs = np.array(columns, dtype=float).T
    sides = {"<": np.array([(v.upper_limit, v.upper_limit_error) for v in variants], float).T}
    if shown.signed:
        sides[">"] = np.array([(v.lower_limit, v.lower_limit_error) for v in variants], float).T

    with frame(look, rows=round(1.3 * len(variants)) + 3) as plot:
        start = min(lows.min(), *(ends.min() for ends, _ in sides.values()))
        stop = max(sides["<"].sum(axis=0).max(), highs.max())
        plot.set_x(widened([start, stop], 0.08, signed=shown.signed))
        rows = Rows(plot, [_variant_label(variant, symbols) for variant in variants])
        nominal_band = rows.band(lows[0], highs[0], "#e4e4e4")
        for value in (medians[0], *(ends[0] for ends, _ in sides.values())):
            rows.line(value, "#555555")
        dots = plot.points(xerr=[medians - lows, highs - medians])
        bars = plot.ax.errorbar(medians, rows.y, **dots)
        plot.entry(bars, f"Median, {percent(INTERVAL_CL)} interval")
        for marker, (ends, noise) in sides.items():
            marks = plot.points(1, marker=marker, markersize=0.6 * plot.size)
            drawn = plot.ax.errorbar(ends, rows.y, xerr=noise, **marks)
        plot.entry(drawn, limit_name(shown, result.cl))
        plot.entry(nominal_band, "Nominal interval")
        title = None if converged(result) else NOT_CONVERGED
        return plot.finish(axis_label(shown), "", title=title, named="y")


def _variant_label(variant: Variant, symbols: Mapping[str, str]) -> str:
    """In words that a reader of a paper can follow without knowing the options."""
    if variant.choice == "order":
        return f"Method 1, {symbols.get(variant.name, plain(variant.name))} first"
    if variant.choice == "family":
        return f"{variant.name.capitalize()} bin priors"
    if variant.choice == "match":
        return f"Bin priors match the {variant.name}"
    if variant.choice == "empty_bins":
        return f"Empty bins: {variant.name} rule"
    name = variant_name(variant)
    return plain(name[:1].upper() + name[1:])


@plot_function
def evidence(result: Evidence, **look: Unpack[PlotOptions]) -> Axes:
    """Draw ln B with its Monte Carlo error, and mark its maximum and the value that was tested.

    Args:
        result: The result of `heprefprior.evidence`.

    Returns:
        The axes. Save the plot with `ax.figure.savefig`.

    Example:
        >>> import heprefprior as hrp
        >>> result = hrp.evidence(hrp.counting(observed=9, signal=1.0, background=2.0))
        >>> hrp.plot.evidence(result).get_xlabel()
        'σ'
    """
    require(result, Evidence, "an Evidence")
    if not np.isfinite(result.significance):
        raise InputError("the background alone cannot give these data, so ln B is infinite")
    kept = np.isfinite(result.log_bayes_factors)
    x, y = result.values[kept], result.log_bayes_factors[kept]
    error, parameter = result.log_bayes_factor_errors[kept], result.parameter
    peak, tested = result.significance**2 / 2, result.log_bayes_factor

    with frame(look) as plot:
        plot.ax.axhline(0, color="#666666", linewidth=0.5 * plot.width, marker="")
        (curve,) = plot.ax.plot(x, y, marker="", **plot.line(0))
        plot.entry(curve, marked("Bayes factor", result))
        if result.route == "sampled":
            fill: dict[str, Any] = {"color": curve.get_color(), "alpha": 0.3, "linewidth": 0}
            plot.entry(plot.ax.fill_between(x, y - error, y + error, **fill), "Monte Carlo error")
        if peak > 0:
            top = plot.ax.errorbar(result.best_value, peak, **plot.points(color="black"))
            plot.entry(top, f"Maximum: {result.significance:.1f} standard deviations")
        if np.isfinite(tested):
            point = plot.ax.errorbar(result.value, tested, **plot.points(1))
            number = minus(f"{tested:.1f}")
            plot.entry(point, f"ln B = {number} at {equals(parameter, result.value)}")
        # Far beyond the maximum, the curve falls without end.
        high = max((y + error).max(), peak)
        low = min(max((y - error).min(), -max(0.5 * high, 5.0)), np.nan_to_num(tested, neginf=0))
        margin = 0.06 * (high - low) or 1.0
        plot.ax.set_ylim(low - margin, high + margin)
        end = x[min(np.flatnonzero(y >= low - margin).max() + 1, x.size - 1)]
        plot.ax.set_xlim(0, max(end, 1.03 * result.value))
        plot.keep_clear(x, np.maximum(y + error, 0) + margin / 2)
        return plot.finish(axis_label(parameter), f"ln B({symbol(parameter)})")
