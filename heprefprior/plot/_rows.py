"""Plots with one named row per entry: nuisance pulls, and the variants of a robustness study."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from heprefprior._checks import choice, whole
from heprefprior.errors import InputError
from heprefprior.plot._frame import GREEN, YELLOW, Frame, frame
from heprefprior.plot._series import marked
from heprefprior.plot._style import Look, LookOptions
from heprefprior.plot._text import limit_name, plain, symbol, with_unit
from heprefprior.results.joint import JointPosterior
from heprefprior.results.posterior import Posterior
from heprefprior.results.reports import NOT_CONVERGED, converged, variant_name
from heprefprior.results.robustness import Robustness, Variant
from heprefprior.results.sampling import Pull
from heprefprior.results.summary import INTERVAL_CL
from heprefprior.results.tables import percent, with_error

MAX_ROWS = 200
"""In one plot."""

_WIDEST_NAMES = 0.6
"""Relative to the width of the axes before they make room."""
_SMALLEST_FONT = 5.0
"""In points."""


def name_rows(plot: Frame, names: Sequence[str], *, tall: bool = False) -> None:
    """Put names at y = 0, −1, −2 and so on, with the legend above. Set the x range first.

    In `tall` rows, what a name has in brackets goes on a line of its own.
    """
    ax = plot.ax
    ax.set_ylim(0.4 - len(names), 0.6)
    said = [plot.say(name) for name in names]
    if tall:
        said = [name if "$" in name else name.replace(" (", "\n(") for name in said]
    ax.set_yticks(-np.arange(len(names)), said)
    ax.yaxis.set_minor_locator(ticker.NullLocator())
    widest = max(label.get_window_extent().width for label in ax.get_yticklabels())
    size = float(ax.get_yticklabels()[0].get_fontsize())
    pitch = 0.62 * ax.bbox.height * 72 / ax.figure.dpi / len(names)
    narrow = size * _WIDEST_NAMES * ax.bbox.width / max(widest, 1)
    ax.tick_params(axis="y", length=0, labelsize=min(plot.size, pitch, narrow))
    plot.keep_clear(ax.get_xlim(), 0.6)


def pulls(
    posterior: Posterior | JointPosterior,
    *,
    ax: Axes | None = None,
    most: int | None = None,
    per_bin: bool = False,
    **look: Unpack[LookOptions],
) -> Axes:
    """Draw each nuisance parameter's posterior mean and width, in units of its prior's.

    A free factor has no prior to compare with, so its row gives its value.

    Args:
        posterior: a posterior or a joint posterior from the sampled route.
        ax: the axes to draw on; by default those of a new figure.
        most: the largest number of rows. If there are more parameters than that, or than fit,
            those that the data change most are shown.
        per_bin: whether to show the Monte Carlo statistics of single bins. They are shown anyway
            if there is nothing else.
        look: the style, labels and texts, as described in `heprefprior.plot`.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.load("examples/datacard_counting.txt")
        >>> ax = hrp.plot.pulls(hrp.posterior(model, precision=0.05), most=10)
    """
    if not isinstance(posterior, Posterior | JointPosterior):
        raise InputError(f"this plot takes one Posterior; got {type(posterior).__name__}")
    if not posterior.pulls:
        raise InputError(
            "this posterior has no pulls: they come from the sampled route, for a model with "
            "nuisance parameters"
        )
    count = MAX_ROWS if most is None else whole(most, "most", least=1, most=MAX_ROWS)
    if isinstance(ax, Axes):
        fit = 0.62 * ax.bbox.height * 72 / ax.figure.dpi / _SMALLEST_FONT
        count = min(count, max(int(fit), 1))
    everything = [p for p in posterior.pulls if per_bin or not p.per_bin] or list(posterior.pulls)
    ranked = sorted(range(len(everything)), key=lambda i: -_change(everything[i]))
    shown = [everything[index] for index in sorted(ranked[:count])]
    shifts, widths = np.array([_standardised(pull) for pull in shown]).T

    with frame(ax, Look(**look), rows=len(shown)) as plot:
        reach = max(2.5, 1.05 * np.nanmax(np.abs(shifts) + widths, initial=0))
        plot.ax.set_xlim(-reach, reach)
        rows, span = -np.arange(len(shown)), [0.4 - len(shown), 0.6]
        wide = plot.ax.fill_betweenx(span, -2, 2, color=YELLOW, alpha=0.6, linewidth=0)
        narrow = plot.ax.fill_betweenx(span, -1, 1, color=GREEN, alpha=0.6, linewidth=0)
        plot.ax.plot([0, 0], span, color="black", linestyle=":", linewidth=0.5 * plot.width)
        name_rows(plot, [plain(pull.name) for pull in shown])
        size = float(plot.ax.get_yticklabels()[0].get_fontsize())
        dots: dict[str, Any] = {**plot.points(colour="black"), "markersize": 0.5 * size}
        plot.entry(
            plot.ax.errorbar(shifts, rows, xerr=widths, **dots), marked("Posterior", posterior)
        )
        plot.entry(narrow, "Prior ±1σ")
        plot.entry(wide, "Prior ±2σ")
        for row, pull in zip(rows.tolist(), shown, strict=True):
            if not pull.prior_std:
                text = f"free: {with_error(pull.mean, pull.std)}"
                box = {"facecolor": "white", "linewidth": 0, "pad": 0.1, "boxstyle": "square"}
                plot.ax.text(0, row, text, size=0.85 * size, ha="center", va="center", bbox=box)
        some = len(shown) < len(everything)
        title = f"{len(shown)} of {len(everything)} parameters" if some else None
        return plot.finish("(θ − prior mean) / prior width", "", title=title, named="y")


def _standardised(pull: Pull) -> tuple[float, float]:
    if pull.prior_mean is None or not pull.prior_std:
        return np.nan, np.nan
    return (pull.mean - pull.prior_mean) / pull.prior_std, pull.std / pull.prior_std


def _change(pull: Pull) -> float:
    """The divergence of a normal posterior from a normal prior; infinite for a free factor."""
    shift, width = _standardised(pull)
    if not width > 0:
        return np.inf
    return float((shift**2 + width**2 - 1) / 2 - np.log(width))


def robustness(
    result: Robustness,
    *,
    parameter: str | None = None,
    ax: Axes | None = None,
    **look: Unpack[LookOptions],
) -> Axes:
    """Draw each variant's median, central interval and limits, beside the nominal ones.

    Args:
        result: a robustness study.
        parameter: the name of the one to draw, if it has several; by default the first.
        ax: the axes to draw on; by default those of a new figure.
        look: the style, labels and texts, as described in `heprefprior.plot`.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=9, signal=1, background=3)
        >>> ax = hrp.plot.robustness(hrp.robustness(model))
    """
    if not isinstance(result, Robustness):
        raise InputError(f"this plot takes a Robustness; got {type(result).__name__}")
    symbols = {p.name: symbol(p) for p in result.parameters}
    name = result.parameter.name if parameter is None else parameter
    result = result.marginal(choice(name, tuple(symbols), "parameter"))
    shown, variants = result.parameter, [v for v in result.variants if v.interval is not None]
    if len(variants) > MAX_ROWS:
        nominal = variants[0].upper_limit or 0.0
        largest = sorted(variants[1:], key=lambda v: -abs((v.upper_limit or 0.0) - nominal))
        variants = variants[:1] + largest[: MAX_ROWS - 1]
    columns = [
        (v.upper_limit, v.upper_limit_error, v.median, *(v.interval or ())) for v in variants
    ]
    limits, errors, medians, lows, highs = np.array(columns, dtype=float).T
    sides = {"<": (limits, errors)}
    if shown.signed:
        lower = np.array([(v.lower_limit, v.lower_limit_error) for v in variants], dtype=float)
        sides[">"] = lower[:, 0], lower[:, 1]

    with frame(ax, Look(**look), rows=round(1.3 * len(variants)) + 3) as plot:
        start = min(lows.min(), *(ends.min() for ends, _ in sides.values()))
        stop = max((limits + errors).max(), highs.max())
        margin = 0.08 * (stop - start)
        plot.ax.set_xlim(max(start - margin, -np.inf if shown.signed else 0), stop + margin)
        name_rows(plot, [_variant_label(variant, symbols) for variant in variants])
        rows, span = -np.arange(len(variants)), [0.4 - len(variants), 0.6]
        nominal_band = plot.ax.fill_betweenx(span, lows[0], highs[0], color="#e4e4e4", linewidth=0)
        for value in (medians[0], *(ends[0] for ends, _ in sides.values())):
            plot.ax.plot([value, value], span, ":", color="#555555", linewidth=0.5 * plot.width)
        bars = plot.ax.errorbar(
            medians, rows, xerr=[medians - lows, highs - medians], **plot.points(0)
        )
        plot.entry(bars, f"Median, {percent(INTERVAL_CL)} interval")
        for marker, (ends, noise) in sides.items():
            marks: dict[str, Any] = {
                **plot.points(1),
                "marker": marker,
                "markersize": 0.6 * plot.size,
            }
            drawn = plot.ax.errorbar(ends, rows, xerr=noise, **marks)
        plot.entry(drawn, limit_name(shown, result.cl))
        plot.entry(nominal_band, "Nominal interval")
        xlabel = with_unit(symbol(shown), shown)
        title = None if converged(result) else NOT_CONVERGED
        return plot.finish(xlabel, "", title=title, named="y")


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
