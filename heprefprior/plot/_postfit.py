"""Where the uncertainty of a fit comes from: pulls, impacts, shares, correlations, channels."""

from collections.abc import Sequence, Sized
from typing import Any, Unpack

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from heprefprior._checks import whole
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.plot._frame import GREEN, YELLOW, Frame, frame, widened
from heprefprior.plot._inputs import marked, require, require_names
from heprefprior.plot._rows import MAX_ROWS, Rows, row_height
from heprefprior.plot._style import PlotOptions, plot_function
from heprefprior.plot._text import axis_label, estimate_text, minus, plain, symbol, with_unit
from heprefprior.results.joint import JointPosterior
from heprefprior.results.posterior import Posterior
from heprefprior.results.postfit import PostFit
from heprefprior.results.reports import NOT_CONVERGED, converged
from heprefprior.results.sampling import Pull
from heprefprior.results.summary import INTERVAL_CL
from heprefprior.results.tables import percent, with_error

_DARK, _LIGHT, _RED = "#5790fc", "#c3d7fe", "#bd1f01"
_PULL_LABEL = "(θ − prior mean) / prior width"
_SMALLEST_FONT = 5.0
"""Of the rows of pulls, in points."""
_MOST_NUMBERS = 16
"""A larger matrix has no room for numbers in its cells."""
RESOLVED = 4.5
"""In Monte Carlo errors. Noise seldom gets this far, even among thousands of numbers."""
_WIDEST_CHANNEL = 6
"""Intervals are cut at this many widths of the combined one above it, unless a median is near."""


def _per_bin(fit: PostFit) -> set[str]:
    """The Monte Carlo statistics terms, which are so many that some look large by chance."""
    return set(fit.impacts) - {pull.name for pull in fit.posterior.pulls if not pull.per_bin}


def _some(shown: Sized, known: Sized, what: str = "parameters") -> str:
    """The line of a legend's title that says that not all are shown."""
    return f"{len(shown)} of {len(known)} {what}" if len(shown) < len(known) else ""


def _title(fit: PostFit, line: str = "") -> str:
    return line if converged(fit) and converged(fit.posterior) else f"{line}\n{NOT_CONVERGED}"


@plot_function
def pulls(
    posterior: Posterior | JointPosterior,
    *,
    most: int | None = None,
    per_bin: bool = False,
    **look: Unpack[PlotOptions],
) -> Axes:
    """Draw each nuisance parameter's posterior mean and width, in units of its prior's.

    A free factor has no prior to compare with, so its row gives its value.

    Args:
        posterior: A posterior or a joint posterior from the sampled route.
        most: The largest number of rows. If there are more parameters than that, or than fit,
            those that the data change most are shown.
        per_bin: Whether to show the Monte Carlo statistics of single bins. They are shown anyway
            if there is nothing else.

    Returns:
        The axes. Save the plot with `ax.figure.savefig`.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.load("examples/datacard_counting.txt")
        >>> ax = hrp.plot.pulls(hrp.posterior(model, precision=0.05), most=10)
    """
    require(posterior, Posterior | JointPosterior, "one Posterior")
    if not posterior.pulls:
        raise InputError(
            "this posterior has no pulls: they come from the sampled route, for a model with "
            "nuisance parameters"
        )
    count = MAX_ROWS if most is None else whole(most, "most", least=1, most=MAX_ROWS)
    if isinstance(ax := look["ax"], Axes):
        count = min(count, max(int(row_height(ax, 1) / _SMALLEST_FONT), 1))
    everything = [p for p in posterior.pulls if per_bin or not p.per_bin] or list(posterior.pulls)
    ranked = sorted(range(len(everything)), key=lambda i: -_change(everything[i]))
    shown = [everything[index] for index in sorted(ranked[:count])]
    shifts, widths = np.array([_standardised(pull) for pull in shown]).T

    with frame(look, rows=len(shown)) as plot:
        reach = max(2.5, 1.05 * np.nanmax(np.abs(shifts) + widths, initial=0))
        plot.ax.set_xlim(-reach, reach)
        rows = Rows(plot, [plain(pull.name) for pull in shown])
        wide, narrow = rows.band(-2, 2, YELLOW, 0.6), rows.band(-1, 1, GREEN, 0.6)
        rows.line(0, "black")
        dots = plot.points(color="black", markersize=0.5 * rows.size, xerr=widths)
        plot.entry(plot.ax.errorbar(shifts, rows.y, **dots), marked("Posterior", posterior))
        plot.entry(narrow, "Prior ±1σ")
        plot.entry(wide, "Prior ±2σ")
        for y, pull in zip(rows.y, shown, strict=True):
            if not pull.prior_std:
                text = f"free: {with_error(pull.mean, pull.std)}"
                box = {"facecolor": "white", "linewidth": 0, "pad": 0.1, "boxstyle": "square"}
                plot.ax.text(0, y, text, size=0.85 * rows.size, ha="center", va="center", bbox=box)
        return plot.finish(_PULL_LABEL, "", title=_some(shown, everything), named="y")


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


@plot_function
def impacts(fit: PostFit, *, most: int = 20, **look: Unpack[PlotOptions]) -> Axes:
    """Rank the nuisance parameters by their impact, with its Monte Carlo error and their pulls.

    The bars show how far the parameter of interest moves when a nuisance parameter rises or falls
    by its posterior width. The pulls are read on the upper scale.

    Args:
        fit: The result of `postfit`.
        most: How many parameters to show.

    Returns:
        The axes. Save the plot with `ax.figure.savefig`.

    Example:
        >>> import heprefprior as hrp
        >>> fit = hrp.postfit(hrp.load("examples/datacard_counting.txt"))
        >>> len(hrp.plot.impacts(fit, most=2).get_yticks())
        2
    """
    require(fit, PostFit)
    if not fit.impacts:
        raise InputError("this fit has no nuisance parameters to rank")
    resolved = {name for name, i in fit.impacts.items() if abs(i.value) > RESOLVED * i.error}
    chance = _per_bin(fit) - resolved
    names = [name for name in fit.impacts if name not in chance] or list(fit.impacts)
    names = names[: whole(most, "most", least=1, most=MAX_ROWS)]
    values, errors = np.array([(fit.impacts[n].value, fit.impacts[n].error) for n in names]).T
    pulls = {pull.name: pull for pull in fit.posterior.pulls}

    with frame(look, rows=round(1.25 * len(names)) + 5) as plot:
        reach = 1.15 * (np.abs(values) + errors).max() or 1.0
        plot.ax.set_xlim(-reach, reach)
        rows = Rows(plot, [plain(name) for name in names], widen=True)
        plot.entry(plot.ax.barh(rows.y, values, 0.75, color=_DARK, lw=0), "Impact of +1σ")
        plot.entry(plot.ax.barh(rows.y, -values, 0.75, color=_LIGHT, lw=0), "Impact of −1σ")
        _draw_errors(plot, values, rows.y - 0.24, errors, _RED)
        if pulls.keys() & set(names):
            _draw_pulls(plot, rows, [pulls.get(name) for name in names], reach)
        title = _title(fit, _some(names, fit.impacts))
        return plot.finish(axis_label(fit.parameter, "Impact on "), "", title=title, named="y")


def _draw_errors(plot: Frame, x: Array, y: Array, errors: Array, colour: str) -> None:
    bars = plot.ax.errorbar(x, y, None, errors, "none", color=colour, elinewidth=0.8 * plot.width)
    plot.entry(bars, "Monte Carlo error")


def _draw_pulls(plot: Frame, rows: Rows, pulls: Sequence[Pull | None], reach: float) -> None:
    """Draw them over the bars, with a scale of their own above the first row."""
    shifts, widths = np.array([_standardised(p) if p else (np.nan,) * 2 for p in pulls]).T
    unit = reach / max(2.3, 1.08 * np.nanmax(np.abs(shifts) + widths, initial=0))
    ax, dashes = plot.ax, ["--", ":", "--"]
    ax.vlines([-unit, 0, unit], *rows.span, color="#444444", lw=0.4 * plot.width, ls=dashes)
    dots = plot.points(color="black", markersize=0.45 * rows.size)
    plot.entry(ax.errorbar(unit * shifts, rows.y, xerr=unit * widths, **dots), "Pull")
    for y, pull in zip(rows.y, pulls, strict=True):
        if pull and not pull.prior_std:
            rows.write(y, f"free: {with_error(pull.mean, pull.std)}", 0.75)
    functions = (lambda x: x / unit, lambda x: x * unit)
    scale = ax.secondary_xaxis(0.6, functions=functions, transform=ax.transData)
    scale.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    scale.xaxis.set_minor_locator(ticker.NullLocator())
    family, size = ax.xaxis.label.get_fontfamily(), 0.85 * plot.size
    scale.tick_params(labelsize=size, labelfontfamily=family)
    scale.tick_params(length=0.3 * plot.size, pad=2, direction="in")
    scale.set_xlabel(plot.say(_PULL_LABEL), size=size, family=family, loc="center", labelpad=3)
    # The rows will have most of the height, and the scale takes two lines.
    pitch = 0.6 * ax.bbox.height * 72 / ax.figure.dpi / len(pulls)
    plot.keep_clear(ax.get_xlim(), 0.6 + 1.9 * plot.size / pitch)


@plot_function
def breakdown(fit: PostFit, **look: Unpack[PlotOptions]) -> Axes:
    """Draw each source's share of the variance, and write the uncertainty that it stands for.

    Args:
        fit: The result of `postfit`.

    Returns:
        The axes. Save the plot with `ax.figure.savefig`.

    Example:
        >>> import heprefprior as hrp
        >>> fit = hrp.postfit(hrp.counting(observed=9, signal=1.0, background=2.0))
        >>> hrp.plot.breakdown(fit).get_yticklabels()[0].get_text()
        'data statistics'
    """
    require(fit, PostFit)
    parts = sorted(fit.breakdown.items(), key=lambda part: -part[1].value)[:MAX_ROWS]
    if not parts:
        raise InputError("this fit has no breakdown of its variance")
    shares, errors = 100 * np.array([(share.value, share.error) for _, share in parts]).T
    std, total = fit.posterior.std(), ""

    with frame(look, rows=round(1.3 * len(parts))) as plot:
        plot.ax.set_xlim(min(0, (shares - errors).min()), 1.4 * (shares + errors).max() or 1.0)
        rows = Rows(plot, [plain(name) for name, _ in parts], widen=True)
        plot.ax.barh(rows.y, shares, 0.65, color=_DARK, lw=0)
        _draw_errors(plot, shares, rows.y, errors, "black")
        if np.isfinite(std):
            digits = max(0, 1 - int(np.floor(np.log10(std))))  # so that the total has two
            for y, share, noise in zip(rows.y, np.maximum(shares, 0), 2 * errors, strict=True):
                # The root would make much of a share that is only noise.
                sign, bound = ("< ", share + noise) if share < noise else ("±", share)
                value = std * (bound / 100) ** 0.5
                value = np.ceil(value * 10**digits) / 10**digits if share < noise else value
                rows.write(y, with_unit(f"{sign}{value:.{digits}f}", fit.parameter), 0.9)
            total = with_unit(f"Total: ±{std:.{digits}f}", fit.parameter)
        xlabel = f"Share of the variance of {symbol(fit.parameter)} [%]"
        plot.finish(xlabel, "", title=_title(fit, total), named="y")
        end = min(plot.ax.get_xlim()[1], 100)
        plot.ax.set_xticks([tick for tick in plot.ax.get_xticks() if 0 <= tick <= end])
        return plot.ax


@plot_function
def correlation(
    fit: PostFit, *, most: int = 15, names: Sequence[str] | None = None, **look: Unpack[PlotOptions]
) -> Axes:
    """Draw the posterior correlations of the parameters, in percent.

    Args:
        fit: The result of `postfit`.
        most: How many parameters to show. They are the parameters of interest, and those that have
            the largest correlation with any other.
        names: The parameters to show instead, in this order.

    Returns:
        The axes. Save the plot with `ax.figure.savefig`.

    Example:
        >>> import heprefprior as hrp
        >>> fit = hrp.postfit(hrp.load("examples/datacard_counting.txt"))
        >>> len(hrp.plot.correlation(fit, most=3).get_yticks())
        3
    """
    require(fit, PostFit)
    known, symbols = fit.names, {p.name: symbol(p) for p in fit.parameters}
    count = len(symbols)
    if names is None:
        sizes = np.abs(np.nan_to_num(fit.correlation) - np.eye(len(known)))
        largest, per_bin = sizes.max(axis=1), _per_bin(fit)
        resolved = np.asarray((sizes > RESOLVED * fit.correlation_error).any(axis=1))
        ranked = [k for k in np.argsort(-largest, kind="stable").tolist() if k >= count]
        ranked = [k for k in ranked if resolved[k] or known[k] not in per_bin] or ranked
        kept = sorted([*range(count), *ranked][: whole(most, "most", least=1, most=MAX_ROWS)])
    else:
        if isinstance(names, str) or not len(names):
            raise InputError(f"names must be a list of parameter names; got {names!r}")
        require_names(names, known, "names: the correlations have no parameter")
        kept = [known.index(name) for name in names]
    matrix, places = 100 * fit.correlation[np.ix_(kept, kept)], np.arange(len(kept))
    texts = [symbols[known[k]] if k < count else plain(known[k]) for k in kept]

    with frame(look, rows=len(kept) + 8) as plot:
        edges = np.arange(len(kept) + 1) - 0.5
        squares = plot.ax.pcolormesh(edges, -edges, matrix, cmap="RdBu_r", vmin=-100, vmax=100)
        plot.colour_bar(squares, "Correlation [%]")
        size = min(Rows(plot, texts, widen=True).size, 0.8 * plot.size)
        if plot.owned:  # nearly square, with room for the colour bar
            side = max(plot.figure.get_figwidth() / 1.1, plot.figure.get_figheight())
            plot.figure.set_size_inches(1.1 * side, side)
        plot.ax.set(xlim=edges[[0, -1]], ylim=(-edges[-1], 0.5))
        plot.ax.tick_params(which="both", length=0, labelsize=size)
        plot.ax.set_xticks(places, [plot.say(text) for text in texts], rotation=90)
        plot.ax.xaxis.set_minor_locator(ticker.NullLocator())
        plot.finish("", "", title=_title(fit), named="xy")
        room = np.abs(np.diff(plot.ax.transData.transform([(0, 0), (1, 1)]), axis=0)).min()
        room *= 72 / plot.ax.figure.dpi
        plot.ax.tick_params(labelsize=min(size, 0.85 * room))
        if len(kept) <= _MOST_NUMBERS:
            font: dict[str, Any] = {"size": min(size, 0.42 * room), "ha": "center", "va": "center"}
            for (row, column), value in np.ndenumerate(matrix):
                font["color"] = "white" if abs(value) > 60 else "black"
                plot.ax.text(column, -row, minus(f"{value:z.0f}"), in_layout=False, **font)
        return plot.ax


@plot_function
def channels(fit: PostFit, **look: Unpack[PlotOptions]) -> Axes:
    """Draw the median and the 68% interval from each channel alone, beside the combined ones.

    A channel that has no result by itself, such as a control region, is left out.

    Args:
        fit: The result of `postfit` with `channels_alone=True`.

    Returns:
        The axes. Save the plot with `ax.figure.savefig`.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=9, signal=1.0, background=2.0)
        >>> fit = hrp.postfit(model, channels_alone=True)
        >>> hrp.plot.channels(fit).get_yticklabels()[-1].get_text()
        'Combined'
    """
    require(fit, PostFit)
    alone = {own.name: own.alone for own in fit.channels if own.alone is not None}
    if not alone:
        raise InputError("this plot needs a fit made with channels_alone=True")
    some = {name: one for name, one in alone.items() if one.interval is not None}
    median, (low, high) = fit.posterior.median(), fit.posterior.interval(INTERVAL_CL)
    found = [(one.median, *(one.interval or ())) for one in some.values()]
    medians, lows, highs = np.array([*found, (median, low, high)], dtype=float).T
    # Neither side of a signed parameter is cut by itself.
    reach = np.inf if fit.parameter.signed else _WIDEST_CHANNEL * (high - low)
    near = medians[medians < high + 3 * reach].max()
    stop = min(highs.max(), max(high + reach, near + reach / 3))
    start, _ = widened([lows.min(), stop], 0.08, signed=fit.parameter.signed)

    with frame(look, rows=round(1.6 * medians.size)) as plot:
        plot.ax.set_xlim(start, stop + 0.55 * (stop - start))
        rows = Rows(plot, [*map(plain, some), "Combined"], widen=True)
        rows.band(low, high, _LIGHT)
        rows.line(median, "#444444")
        dots = plot.points(color="black", zorder=3)
        errors = [medians - lows, np.maximum(np.minimum(highs, stop) - medians, 0)]
        label = f"Median, {percent(INTERVAL_CL)} interval"
        inside = np.where(medians <= stop, medians, np.nan)
        plot.entry(plot.ax.errorbar(inside, rows.y, xerr=errors, **dots), label)
        cut = (medians > stop) & (lows < stop)
        plot.ax.hlines(rows.y[cut], lows[cut], stop, color="black", lw=dots["elinewidth"])
        beyond = rows.y[highs > stop]
        plot.ax.plot([stop] * beyond.size, beyond, "k>", ms=dots["markersize"], mfc="white")
        noises = [one.median_error for one in some.values()] + [fit.posterior.ppf_error(0.5)]
        for y, value, down, up, noise in zip(rows.y, medians, lows, highs, noises, strict=True):
            rows.write(y, estimate_text(value, down, up, float(noise or 0)))
        title = _title(fit, _some(some, alone, "channels"))
        return plot.finish(axis_label(fit.parameter), "", title=title, named="y")
