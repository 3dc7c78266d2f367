"""Where the uncertainty of a fit comes from: impacts, shares, correlations and single channels."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from heprefprior._checks import closest, whole
from heprefprior.errors import InputError
from heprefprior.plot._frame import Frame, frame
from heprefprior.plot._plane import colour_bar
from heprefprior.plot._rows import MAX_ROWS, _standardised, name_rows
from heprefprior.plot._style import Look, LookOptions
from heprefprior.plot._text import estimate_text, plain, symbol, with_unit
from heprefprior.results.postfit import PostFit
from heprefprior.results.reports import NOT_CONVERGED, converged
from heprefprior.results.summary import INTERVAL_CL
from heprefprior.results.tables import percent, with_error

_DARK, _LIGHT, _RED = "#5790fc", "#c3d7fe", "#bd1f01"
_MOST_NUMBERS = 16
"""A larger matrix has no room for numbers in its cells."""
_RESOLVED = 4.5
"""In Monte Carlo errors. Noise seldom gets this far, even among thousands of numbers."""
_WIDEST_CHANNEL = 6
"""Intervals are cut at this many widths of the combined one above it, unless a median is near."""


def _checked(fit: object) -> PostFit:
    if not isinstance(fit, PostFit):
        raise InputError(f"this plot takes a PostFit; got {type(fit).__name__}")
    return fit


def _per_bin(fit: PostFit) -> set[str]:
    """The Monte Carlo statistics terms, which are so many that some look large by chance."""
    return set(fit.impacts) - {pull.name for pull in fit.posterior.pulls if not pull.per_bin}


def _title(fit: PostFit, shown: int = 0, known: int = 0, what: str = "parameters") -> str:
    lines = [f"{shown} of {known} {what}"] * (shown < known)
    return "\n".join(lines + [NOT_CONVERGED] * (not (converged(fit) and converged(fit.posterior))))


def _row_size(plot: Frame) -> float:
    """The font size of the rows' names."""
    return float(plot.ax.get_yticklabels()[0].get_fontsize())


def _name_rows(plot: Frame, names: Sequence[str]) -> None:
    """Name the rows, and widen a new figure for long names."""
    name_rows(plot, names)
    figure: Any = plot.ax.figure
    widest = max(label.get_window_extent().width for label in plot.ax.get_yticklabels())
    gained = plot.owned * max(widest / figure.dpi - 0.15 * figure.get_figwidth(), 0)
    if gained:
        figure.set_figwidth(figure.get_figwidth() + gained)


def _write_right(plot: Frame, row: float, text: str, size: float) -> None:
    place = plot.ax.get_yaxis_transform()
    plot.ax.text(0.97, row, text, size=size, ha="right", va="center", transform=place)


def impacts(
    fit: PostFit, *, most: int = 20, ax: Axes | None = None, **look: Unpack[LookOptions]
) -> Axes:
    """Rank the nuisance parameters by their impact, with its Monte Carlo error and their pulls.

    The bars show how far the parameter of interest moves when a nuisance parameter rises or falls
    by its posterior width. The pulls are read on the upper scale.

    Args:
        fit: the result of `postfit`.
        most: how many parameters to show.
        ax: the axes to draw on.
        **look: the keywords of every plot.

    Example:
        >>> import heprefprior as hrp
        >>> fit = hrp.postfit(hrp.load("examples/datacard_counting.txt"))
        >>> len(hrp.plot.impacts(fit, most=2).get_yticks())
        2
    """
    if not _checked(fit).impacts:
        raise InputError("this fit has no nuisance parameters to rank")
    chance = _per_bin(fit) - {
        n for n, i in fit.impacts.items() if abs(i.value) > _RESOLVED * i.error
    }
    names = [name for name in fit.impacts if name not in chance] or list(fit.impacts)
    names = names[: whole(most, "most", least=1, most=MAX_ROWS)]
    values, errors = np.array([(fit.impacts[n].value, fit.impacts[n].error) for n in names]).T
    rows, pulls = -np.arange(len(names)), {pull.name: pull for pull in fit.posterior.pulls}

    with frame(ax, Look(**look), rows=round(1.25 * len(names)) + 5) as plot:
        reach = 1.15 * (np.abs(values) + errors).max() or 1.0
        plot.ax.set_xlim(-reach, reach)
        _name_rows(plot, [plain(name) for name in names])
        plot.entry(plot.ax.barh(rows, values, 0.75, color=_DARK, lw=0), "Impact of +1σ")
        plot.entry(plot.ax.barh(rows, -values, 0.75, color=_LIGHT, lw=0), "Impact of −1σ")
        bars: dict[str, Any] = {"fmt": "none", "color": _RED, "elinewidth": 0.8 * plot.width}
        plot.entry(plot.ax.errorbar(values, rows - 0.24, xerr=errors, **bars), "Monte Carlo error")
        if pulls.keys() & set(names):
            _draw_pulls(plot, [pulls.get(name) for name in names], reach)
        xlabel = with_unit(f"Impact on {symbol(fit.parameter)}", fit.parameter)
        return plot.finish(xlabel, "", title=_title(fit, len(names), len(fit.impacts)), named="y")


def _draw_pulls(plot: Frame, pulls: Sequence[Any], reach: float) -> None:
    """Draw them over the bars, with a scale of their own above the first row."""
    shifts, widths = np.array([_standardised(p) if p else (np.nan,) * 2 for p in pulls]).T
    unit = reach / max(2.3, 1.08 * np.nanmax(np.abs(shifts) + widths, initial=0))
    ax, size, rows = plot.ax, _row_size(plot), -np.arange(len(pulls))
    lines: dict[str, Any] = {"color": "#444444", "lw": 0.4 * plot.width, "ls": ["--", ":", "--"]}
    ax.vlines([-unit, 0, unit], rows[-1] - 0.6, 0.6, **lines)
    dots: dict[str, Any] = {**plot.points(colour="black"), "markersize": 0.45 * size}
    plot.entry(ax.errorbar(unit * shifts, rows, xerr=unit * widths, **dots), "Pull")
    for row, pull in zip(rows.tolist(), pulls, strict=True):
        if pull and not pull.prior_std:
            _write_right(plot, row, f"free: {with_error(pull.mean, pull.std)}", 0.75 * size)
    functions = (lambda x: x / unit, lambda x: x * unit)
    scale = ax.secondary_xaxis(0.6, functions=functions, transform=ax.transData)
    scale.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    scale.xaxis.set_minor_locator(ticker.NullLocator())
    family = ax.xaxis.label.get_fontfamily()
    scale.tick_params(labelsize=0.85 * plot.size, length=0.3 * plot.size, pad=2, direction="in")
    scale.tick_params(labelfontfamily=family)
    label = plot.say("(θ − prior mean) / prior width")
    scale.set_xlabel(label, size=0.85 * plot.size, family=family, loc="center", labelpad=3)
    # The rows will have most of the height, and the scale takes two lines.
    pitch = 0.6 * ax.bbox.height * 72 / ax.figure.dpi / len(pulls)
    plot.keep_clear(ax.get_xlim(), 0.6 + 1.9 * plot.size / pitch)


def breakdown(fit: PostFit, *, ax: Axes | None = None, **look: Unpack[LookOptions]) -> Axes:
    """Draw each source's share of the variance, and write the uncertainty that it stands for.

    Args:
        fit: the result of `postfit`.
        ax: the axes to draw on.
        **look: the keywords of every plot.

    Example:
        >>> import heprefprior as hrp
        >>> fit = hrp.postfit(hrp.counting(observed=9, signal=1.0, background=2.0))
        >>> hrp.plot.breakdown(fit).get_yticklabels()[0].get_text()
        'data statistics'
    """
    parts = sorted(_checked(fit).breakdown.items(), key=lambda part: -part[1].value)[:MAX_ROWS]
    if not parts:
        raise InputError("this fit has no breakdown of its variance")
    shares, errors = 100 * np.array([(share.value, share.error) for _, share in parts]).T
    rows, std, unit = -np.arange(len(parts)), fit.posterior.std(), plain(fit.parameter.unit)

    with frame(ax, Look(**look), rows=round(1.3 * len(parts))) as plot:
        plot.ax.set_xlim(min(0, (shares - errors).min()), 1.4 * (shares + errors).max() or 1.0)
        _name_rows(plot, [plain(name) for name, _ in parts])
        plot.ax.barh(rows, shares, 0.65, color=_DARK, lw=0)
        bars: dict[str, Any] = {"fmt": "none", "color": "black", "elinewidth": 0.8 * plot.width}
        plot.entry(plot.ax.errorbar(shares, rows, xerr=errors, **bars), "Monte Carlo error")
        title = [_title(fit)]
        if np.isfinite(std):
            digits = _decimals(std)
            for row, share, noise in zip(rows, np.maximum(shares, 0), 2 * errors, strict=True):
                # The root would make much of a share that is only noise.
                sign, bound = ("< ", share + noise) if share < noise else ("±", share)
                value = std * (bound / 100) ** 0.5
                value = np.ceil(value * 10**digits) / 10**digits if share < noise else value
                text = f"{sign}{value:.{digits}f} {unit}".rstrip()
                _write_right(plot, float(row), text, 0.9 * _row_size(plot))
            title.insert(0, f"Total: ±{std:.{digits}f} {unit}".rstrip())
        xlabel = f"Share of the variance of {symbol(fit.parameter)} [%]"
        plot.finish(xlabel, "", title="\n".join(title), named="y")
        end = min(plot.ax.get_xlim()[1], 100)
        plot.ax.set_xticks([tick for tick in plot.ax.get_xticks() if 0 <= tick <= end])
        return plot.ax


def _decimals(error: float) -> int:
    """As many as give an error two digits."""
    return max(0, 1 - int(np.floor(np.log10(error))))


def correlation(
    fit: PostFit,
    *,
    most: int = 15,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
    **look: Unpack[LookOptions],
) -> Axes:
    """Draw the posterior correlations of the parameters, in percent.

    Args:
        fit: the result of `postfit`.
        most: how many parameters to show. They are the parameters of interest, and those that have
            the largest correlation with any other.
        names: the parameters to show instead, in this order.
        ax: the axes to draw on.
        **look: the keywords of every plot.

    Example:
        >>> import heprefprior as hrp
        >>> fit = hrp.postfit(hrp.load("examples/datacard_counting.txt"))
        >>> len(hrp.plot.correlation(fit, most=3).get_yticks())
        3
    """
    known, symbols = _checked(fit).names, {p.name: symbol(p) for p in fit.parameters}
    count = len(symbols)
    if names is None:
        sizes = np.abs(np.nan_to_num(fit.correlation) - np.eye(len(known)))
        largest, per_bin = sizes.max(axis=1), _per_bin(fit)
        resolved = np.asarray((sizes > _RESOLVED * fit.correlation_error).any(axis=1))
        ranked = [k for k in np.argsort(-largest, kind="stable").tolist() if k >= count]
        ranked = [k for k in ranked if resolved[k] or known[k] not in per_bin] or ranked
        kept = sorted([*range(count), *ranked][: whole(most, "most", least=1, most=MAX_ROWS)])
    else:
        if isinstance(names, str) or not len(names):
            raise InputError(f"names must be a list of parameter names; got {names!r}")
        for name in names:
            if name not in known:
                hint = closest(str(name), known)
                raise InputError(f"names: the correlations have no parameter {name!r}. {hint}")
        kept = [known.index(name) for name in names]
    matrix, places = 100 * fit.correlation[np.ix_(kept, kept)], np.arange(len(kept))
    texts = [symbols[known[k]] if k < count else plain(known[k]) for k in kept]
    options = Look(**look)

    with frame(ax, options, rows=len(kept) + 8) as plot:
        colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -100, "vmax": 100}
        edges = np.arange(len(kept) + 1) - 0.5
        cells = plot.ax.pcolormesh(edges, -edges, matrix, **colours)
        colour_bar(plot, cells, "Correlation [%]", styled=options.style != "none")
        _name_rows(plot, texts)
        if plot.owned:  # nearly square, with room for the colour bar
            figure: Any = plot.ax.figure
            side = max(figure.get_figwidth() / 1.1, figure.get_figheight())
            figure.set_size_inches(1.1 * side, side)
        size = min(_row_size(plot), 0.8 * plot.size)
        plot.ax.set(xlim=edges[[0, -1]], ylim=(-edges[-1], 0.5))
        plot.ax.tick_params(which="both", length=0, labelsize=size)
        plot.ax.set_xticks(places, [plot.say(text) for text in texts], rotation=90)
        plot.ax.xaxis.set_minor_locator(ticker.NullLocator())
        plot.finish("", "", title=_title(fit) or None, named="xy")
        room = np.abs(np.diff(plot.ax.transData.transform([(0, 0), (1, 1)]), axis=0)).min()
        room *= 72 / plot.ax.figure.dpi
        plot.ax.tick_params(labelsize=min(size, 0.85 * room))
        if len(kept) <= _MOST_NUMBERS:
            font: dict[str, Any] = {"size": min(size, 0.42 * room), "ha": "center", "va": "center"}
            for (row, column), value in np.ndenumerate(matrix):
                text = f"{value:z.0f}".replace("-", "−")
                colour = "white" if abs(value) > 60 else "black"
                plot.ax.text(column, -row, text, color=colour, in_layout=False, **font)
        return plot.ax


def channels(fit: PostFit, *, ax: Axes | None = None, **look: Unpack[LookOptions]) -> Axes:
    """Draw the median and the 68% interval from each channel alone, beside the combined ones.

    A channel that has no result by itself, such as a control region, is left out.

    Args:
        fit: the result of `postfit` with `channels_alone=True`.
        ax: the axes to draw on.
        **look: the keywords of every plot.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=9, signal=1.0, background=2.0)
        >>> fit = hrp.postfit(model, channels_alone=True)
        >>> hrp.plot.channels(fit).get_yticklabels()[-1].get_text()
        'Combined'
    """
    alone = {own.name: own.alone for own in _checked(fit).channels if own.alone is not None}
    if not alone:
        raise InputError("this plot needs a fit made with channels_alone=True")
    some = {name: one for name, one in alone.items() if one.interval is not None}
    median, (low, high) = fit.posterior.median(), fit.posterior.interval(INTERVAL_CL)
    found = [(one.median, *(one.interval or ())) for one in some.values()]
    medians, lows, highs = np.array([*found, (median, low, high)], dtype=float).T
    rows, signed = -np.arange(medians.size), fit.parameter.signed
    reach = np.inf if signed else _WIDEST_CHANNEL * (high - low)  # no side is cut by itself
    near = medians[medians < high + 3 * reach].max()
    stop = min(highs.max(), max(high + reach, near + reach / 3))
    start = max(lows.min() - 0.08 * (stop - lows.min()), -np.inf if signed else 0)

    with frame(ax, Look(**look), rows=round(1.6 * rows.size)) as plot:
        plot.ax.set_xlim(start, stop + 0.55 * (stop - start))
        _name_rows(plot, [*map(plain, some), "Combined"])
        span = [rows[-1] - 0.6, 0.6]
        plot.ax.fill_betweenx(span, low, high, color=_LIGHT, linewidth=0)
        plot.ax.vlines(
            median, span[0], span[1], color="#444444", lw=0.5 * plot.width, linestyles=":"
        )
        inside = np.where(medians <= stop, medians, np.nan)
        dots: dict[str, Any] = {**plot.points(colour="black"), "zorder": 3}
        errors = [medians - lows, np.maximum(np.minimum(highs, stop) - medians, 0)]
        drawn = plot.ax.errorbar(inside, rows, xerr=errors, **dots)
        plot.entry(drawn, f"Median, {percent(INTERVAL_CL)} interval")
        cut = (medians > stop) & (lows < stop)
        plot.ax.hlines(rows[cut], lows[cut], stop, color="black", lw=dots["elinewidth"])
        arrows: dict[str, Any] = {"c": "black", "marker": ">", "ls": "none", "mfc": "white"}
        beyond = rows[highs > stop]
        plot.ax.plot(np.full(beyond.size, stop), beyond, ms=dots["markersize"], **arrows)
        noises = [one.median_error for one in some.values()] + [fit.posterior.ppf_error(0.5)]
        for row, value, down, up, noise in zip(rows, medians, lows, highs, noises, strict=True):
            text = estimate_text(value, down, up, float(noise or 0))
            _write_right(plot, row, text, _row_size(plot))
        xlabel = with_unit(symbol(fit.parameter), fit.parameter)
        title = _title(fit, len(some), len(alone), "channels")
        return plot.finish(xlabel, "", title=title, named="y")
