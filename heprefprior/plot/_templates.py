"""The yields of a model before or after the fit, stacked and compared with the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, Unpack
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like

from heprefprior._checks import choice, closest, number
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.plot import _stack
from heprefprior.plot._bins import Bins, channel_title, chosen_bins
from heprefprior.plot._frame import DASHES, Frame, frame
from heprefprior.plot._series import marked
from heprefprior.plot._stack import PANELS, Band, Layer, Panel
from heprefprior.plot._style import Look, LookOptions
from heprefprior.plot._text import equals, plain, symbol, typeset
from heprefprior.plot._theory import THEORY
from heprefprior.results import prediction
from heprefprior.results.postfit import PostFit, Process
from heprefprior.results.prediction import Moments, Prediction
from heprefprior.results.tables import with_error

Signal: TypeAlias = Literal["fitted", "stacked", "overlaid", "none"]
SIGNALS: tuple[Signal, ...] = ("fitted", "stacked", "overlaid", "none")

MAX_LAYERS = {"background": 7, "signal": 3}
"""With more samples, the smallest are drawn as one."""
_MOST_OTHER = 0.2
"""If these are a larger share of a plot, it ranks and colours the samples by its own bins."""
_DESTRUCTIVE = 0.05
"""Signals are drawn as lines, and not stacked, if more than this share of them is negative."""
_MOST_VALUES = 3
"""The legend gives the values of up to this many parameters."""
_LOG_RANGE = 30
"""A summary is logarithmic if its channels' totals differ by more than this factor."""

# A model is often drawn once per channel, and its band takes thousands of draws.
_PREFITS: WeakKeyDictionary[Model, Prediction] = WeakKeyDictionary()


class StackOptions(LookOptions, total=False):
    """The keywords that `templates` and `yields` share."""

    prefit: bool
    signal: Signal | None
    signal_scale: float
    panel: Panel | None
    colors: Mapping[str, Any] | None
    order: Sequence[str]
    labels: Mapping[str, str] | None


def templates(
    model: Model | PostFit,
    *,
    channel: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    log_y: bool = False,
    log_x: bool = False,
    projection: int | str | None = None,
    per_width: bool | float = False,
    **look: Unpack[StackOptions],
) -> Axes:
    """Draw the stacked samples with their total uncertainty and the data. Returns the upper axes.

    Args:
        model: a `Model`, which is drawn before the fit, or the result of `postfit`.
        channel: the one to draw. By default, all stand side by side.
        ax: the axes to draw on, or a pair of them if the lower panel is wanted too.
        log_y: whether the yields are on a logarithmic axis.
        log_x: the same for the variable.
        projection: for a channel with several axes, the one to keep: its number, letter or label.
        per_width: True for events per unit of the variable, or a number for events per that width.
        **look: the keywords of every plot, and those that follow.

    Keyword Args:
        prefit: whether to draw the result of `postfit` as it was before the fit.
        signal: "fitted" stacks it at its fitted value, which is the default after the fit.
            "stacked" and "overlaid" draw it at the reference value, and "none" leaves it out.
        signal_scale: a factor for an overlaid signal, which the legend states.
        panel: the lower panel. "ratio" divides the data by the prediction and "background" by the
            background. The others are "pulls" and "none".
        colors: matplotlib colours, by sample name.
        order: sample names from the bottom up. Other samples lie below them, the smallest first.
        labels: legend texts, by sample name. Samples with the same label are drawn as one.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=9, signal=1.0, background=2.0)
        >>> hrp.plot.templates(model, signal="overlaid").figure.axes[1].get_ylabel()
        'Data / Bkg.'
    """
    source = _checked(model)
    shown, bins = chosen_bins(source.channels, channel, projection, log=log_x)

    def select(whole: Prediction) -> Prediction:
        if bins.projection is not None:
            return whole.projections[shown[0].name][bins.projection[1]]
        parts = (part[bins.span] for part in (whole.total, whole.background, whole.signal))
        samples = {name: moments[bins.span] for name, moments in whole.samples.items()}
        return Prediction(next(parts), next(parts), next(parts), samples)

    content = _Content.of(source, select, look)
    observed = _observed(source)
    counts = None if observed is None else bins.of(observed[bins.span])
    title = channel_title(shown, source.channels)
    return _draw(content, counts, bins, bins.per(per_width), title, ax, log_y, look)


def yields(
    fit: PostFit | Model,
    *,
    ax: Axes | Sequence[Axes] | None = None,
    log_y: bool | None = None,
    **look: Unpack[StackOptions],
) -> Axes:
    """Draw a summary with one bin per channel. The band includes the correlations of the bins.

    Args:
        fit: the result of `postfit`, or a `Model`, which is drawn before the fit.
        ax: the axes to draw on, or a pair of them if the lower panel is wanted too.
        log_y: by default, the axis is logarithmic if the channels differ much in size.
        **look: the keywords of every plot, and those of `templates` from `prefit` on.

    Example:
        >>> import heprefprior as hrp
        >>> hrp.plot.yields(hrp.counting(observed=9, signal=1.0, background=2.0)).get_ylabel()
        'Events'
    """
    source = _checked(fit)
    content = _Content.of(source, lambda whole: whole.sums, look)
    names = [channel.name for channel in source.channels]
    counts = None
    if _observed(source) is not None:
        counts = np.array([np.sum(c.observed) for c in source.channels if c.observed is not None])
    if log_y is None:
        totals = content.band.mean
        log_y = bool(totals.max() > _LOG_RANGE * totals[totals > 0].min(initial=np.inf))
    bins = Bins(slice(None), "", len(names), names=names)
    return _draw(content, counts, bins, (np.ones(bins.size), "Events"), [], ax, log_y, look)


def _checked(source: object) -> Model | PostFit:
    if not isinstance(source, Model | PostFit):
        raise InputError(f"this plot takes a Model or a PostFit; got {type(source).__name__}")
    return source


def _observed(source: Model | PostFit) -> Array | None:
    counts = [channel.observed for channel in source.channels if channel.observed is not None]
    return np.concatenate(counts) if len(counts) == len(source.channels) else None


@dataclass(frozen=True, eq=False)
class _Content:
    """The numbers and the words that the options ask for, on the bins that are shown."""

    processes: Sequence[Process]
    samples: Mapping[str, Array]
    sizes: Mapping[str, float]
    """Each sample's shares of the channels, added up. They give it one colour in all plots."""
    background: Band
    signal: Array
    band: Band
    """Where the stack's uncertainty is drawn: on the total, or on the background."""
    on_total: bool
    mode: Signal
    fitted: bool
    title: list[str]

    @classmethod
    def of(cls, source: Model | PostFit, select: Any, options: StackOptions) -> "_Content":
        if isinstance(source, PostFit):
            whole, processes = source.prefit, list(source.processes)
        else:
            if source not in _PREFITS:
                _PREFITS[source] = prediction.prefit(source)
            found = {s.name: s for channel in source.channels[::-1] for s in channel.samples}
            whole = _PREFITS[source]
            processes = [Process(n, found[n].role, found[n].label) for n in whole.samples]
        before = after = select(whole)
        fitted, title = False, ["Pre-fit"]
        if isinstance(source, PostFit) and not options.get("prefit"):
            fitted, after = True, select(source.yields)
            title = [marked("Post-fit", source.posterior if source.converged else source)]
        default = "fitted" if fitted else "stacked"
        mode = choice(options.get("signal") or default, SIGNALS, "signal")
        if mode == "fitted" and not fitted:
            raise InputError("signal='fitted' needs the result of postfit, and not prefit=True")
        signals = after if mode == "fitted" else before
        if mode != "none" and signals.signal.mean.any():
            title.append(_signal_text(source, fitted=mode == "fitted"))
        on_total = mode == default
        return cls(
            processes,
            {
                p.name: (signals if p.role == "signal" else after).samples[p.name].mean
                for p in processes
            },
            _sizes(whole.sums or whole),
            _band(after.background),
            signals.signal.mean,
            _band(after.total if on_total else after.background),
            on_total,
            mode,
            fitted,
            title,
        )


def _sizes(sums: Prediction) -> dict[str, float]:
    events = np.abs([moments.mean for moments in sums.samples.values()])
    shares = events / np.maximum(events.sum(axis=0), np.finfo(float).tiny)
    return dict(zip(sums.samples, shares.sum(axis=1).tolist(), strict=True))


def _band(moments: Moments) -> Band:
    return Band(moments.mean, moments.std)


def _signal_text(source: Model | PostFit, *, fitted: bool) -> str:
    parameters = source.parameters
    subject = "Signals" if parameters[1:] else "Signal"
    if not (fitted and isinstance(source, PostFit)):
        if len(parameters) > _MOST_VALUES:
            return "Signals at the reference values"
        return f"{subject} at " + ",\n".join(equals(p, p.reference) for p in parameters)
    # The mean of a coupling may lie between two modes, and does not give the mean of its square.
    if len(parameters) > _MOST_VALUES or any(parameter.signed for parameter in parameters):
        return f"{subject} averaged over the posterior"
    values = []
    for parameter in parameters:
        own = source.joint.marginal(parameter.name) if source.joint else source.posterior
        mean, std = own.mean(), own.std()
        value = with_error(mean, std) if np.isfinite([mean, std]).all() else "its posterior mean"
        values.append(f"{symbol(parameter)} = {value} {plain(parameter.unit)}".rstrip())
    return f"{subject} at " + ",\n".join(values)


def _layers(content: _Content, options: StackOptions) -> dict[str, list[Layer]]:
    """The backgrounds and the signals, each from the bottom up."""
    colors, labels, order = _choices(options, list(content.samples))
    groups: dict[str, dict[str, list[str]]] = {"background": {}, "signal": {}}
    for process in content.processes:
        if content.sizes[process.name] or content.samples[process.name].any():
            label = typeset(labels.get(process.name, process.label), process.name)
            # Long names may be shortened to the same text, and yet are different samples.
            named = process.name in labels or process.label is not None
            key = f"{label}\0{'' if named else process.name}"
            groups[process.role].setdefault(key, []).append(process.name)
    needed = sum(min(len(groups[role]), most) for role, most in MAX_LAYERS.items())
    red, others = _stack.palette(needed + (not groups["signal"]))
    cycles = {"background": others, "signal": [red, *reversed(others)]}

    layers: dict[str, list[Layer]] = {}
    for role, most in MAX_LAYERS.items():
        summed = {key: sum(content.samples[n] for n in own) for key, own in groups[role].items()}
        sizes = {key: sum(content.sizes[n] for n in own) for key, own in groups[role].items()}
        ranked = sorted(sizes, key=lambda key: -sizes[key])
        here = {key: np.abs(values).sum() for key, values in summed.items() if np.any(values)}
        hidden = sum(here.get(key, 0) for key in ranked[most - 1 :])
        if len(ranked) > most and hidden > _MOST_OTHER * sum(here.values()):
            ranked = sorted(here, key=lambda key: -here[key])
        asked = [key for key in ranked if {*groups[role][key]} & {*colors, *labels, *order}]
        rest = [key for key in ranked[most - 1 :] if key not in asked] * (len(ranked) > most)
        rest = rest if len(rest) > 1 else []
        placed, cycle = [], cycles[role]
        for rank, key in enumerate(key for key in ranked if key not in rest):
            names = groups[role][key]
            colour = next((colors[n] for n in names if n in colors), cycle[rank % len(cycle)])
            place = max((order.index(n) for n in names if n in order), default=-1 - rank)
            placed.append((place, Layer(key.rpartition("\0")[0], np.asarray(summed[key]), colour)))
        if rest:
            small = np.array([summed[key] for key in rest]).sum(axis=0)
            label = "Other" if role == "background" else "Other signals"
            placed.append((-1 - len(ranked), Layer(label, small, "#d9d9d9")))
        placed.sort(key=lambda pair: pair[0])
        layers[role] = [layer for _, layer in placed if layer.yields.any()]
    return layers


def _choices(
    options: StackOptions, known: Sequence[str]
) -> tuple[Mapping[str, Any], Mapping[str, str], list[str]]:
    """The user's colours, labels and order, checked."""
    colors, labels = options.get("colors") or {}, options.get("labels") or {}
    order = options.get("order") or []
    for what, given, kind in (
        ("colors", colors, Mapping),
        ("labels", labels, Mapping),
        ("order", order, list | tuple),
    ):
        if not isinstance(given, kind):
            wanted = "a mapping from" if kind is Mapping else "a list of"
            raise InputError(f"{what} must be {wanted} sample names; got {given!r}")
        for name in given:
            if name not in known:
                hint = closest(str(name), known)
                raise InputError(f"{what}: the model has no sample {name!r}. {hint}")
    for name, colour in colors.items():
        if not is_color_like(colour):
            raise InputError(f"colors: {colour!r}, for {name!r}, is not a matplotlib colour")
    return colors, labels, list(order)


def _heights(layers: Sequence[Layer], total: Array) -> list[Array]:
    """The layers' positive yields, scaled to add up to the total.

    The two differ where a sample is negative, or where a bin's total has a shift of its own.
    """
    positive = [np.maximum(layer.yields, 0) for layer in layers]
    summed = np.sum(positive, axis=0)
    return [values * total / np.where(summed > 0, summed, 1) for values in positive]


def _draw(
    content: _Content,
    counts: Array | None,
    bins: Bins,
    per: tuple[Array, str],
    title: list[str],
    ax: Axes | Sequence[Axes] | None,
    log_y: bool,
    options: StackOptions,
) -> Axes:
    panel = choice(options.get("panel") or "ratio", PANELS, "panel")
    scale = number(options.get("signal_scale", 1.0), "signal_scale", above=0)
    if scale != 1 and content.mode != "overlaid":
        raise InputError("signal_scale is for signal='overlaid'")
    if counts is None and panel == "pulls":
        raise InputError("the model is blind, so it has no pulls")
    own = StackOptions.__annotations__.keys() - LookOptions.__annotations__.keys()
    look: dict[str, Any] = {key: value for key, value in options.items() if key not in own}
    lower = panel != "none" and (counts is not None or options.get("panel") is not None)
    upper, ratio = _stack.panels(ax, lower=lower)
    (factors, ylabel), edges, band = per, bins.places, content.band

    with frame(upper, Look(**look), ratio=panel != "none" and ratio) as plot:
        bins.start(plot)
        layers = _layers(content, options)
        stacked = layers["signal"] if content.mode in ("fitted", "stacked") else []
        overlaid = layers["signal"] if content.mode == "overlaid" else []
        top = band.mean
        if stacked and not content.on_total:
            top = np.maximum(top + content.signal, 0)
        foot = np.minimum(content.background.mean, top)
        signals = np.array([layer.yields for layer in stacked])
        if unstacked := np.minimum(signals, 0).sum() < -_DESTRUCTIVE * np.abs(signals).sum():
            stacked, overlaid, foot = [], stacked, content.background.mean
        heights = [*_heights(layers["background"], foot), *_heights(stacked, top - foot)]

        tops = np.maximum.reduce([top, foot, band.mean + band.std]) * factors
        if counts is not None:
            tops = np.maximum(tops, _stack.draw_data(plot, edges, counts, factors))
        if unstacked:
            total = _stack.outline(
                plot.ax, top * factors, edges, color=THEORY, lw=plot.width, zorder=2
            )
            plot.entry(total, "Signal + background")
        for index, layer in enumerate(reversed(overlaid)):
            dashes = DASHES[2 * (index % 3) + 1 if unstacked else index % 3]
            line = {"color": layer.colour, "lw": 1.2 * plot.width, "ls": dashes}
            drawn = _stack.outline(plot.ax, scale * layer.yields * factors, edges, zorder=2, **line)
            plot.entry(drawn, layer.label + (f" × {scale:g}" if scale != 1 else ""))
            tops = np.maximum(tops, scale * layer.yields * factors)
        if heights:
            everything = [*layers["background"], *stacked]
            _stack.draw_layers(plot, edges, everything, np.array(heights) * factors)
        if band.std.any():
            drawn = _stack.draw_band(plot.ax, edges, band.mean * factors, band.std * factors)
            plot.entry(drawn, "Uncertainty" if content.on_total else "Bkg. uncertainty")
        if plot.ratio is not None:
            colour = layers["signal"][-1].colour if stacked or overlaid else None
            _compare(plot, plot.ratio, edges, counts, content, panel, colour)

        peaks = [*np.cumsum(heights, axis=0), *(scale * layer.yields for layer in overlaid)]
        floor = _stack.log_floor(top, peaks, counts, factors) if log_y else None
        lowest = np.min([scale * layer.yields * factors for layer in overlaid], initial=0)
        _stack.set_range(plot, edges, tops, floor, lowest)
        bins.finish(plot, ylabel, [*title, *content.title])
        return plot.ax


def _compare(
    plot: Frame,
    ax: Axes,
    edges: Array,
    counts: Array | None,
    content: _Content,
    panel: Panel,
    signal_colour: Any,
) -> None:
    if panel == "pulls" and counts is not None:
        # After the fit, the band is not independent of the counts, and must not widen them.
        band = replace(content.band, std=content.band.std * (not content.fitted))
        _stack.draw_pulls(plot, ax, edges, _stack.pulls(counts, band.mean, band.std**2))
    elif panel == "ratio" and content.on_total:
        label = "Rel. unc." if counts is None else "Data / Pred."
        _stack.draw_ratio(plot, ax, edges, counts, content.band, label)
    else:
        background = content.background
        label = "Ratio to bkg." if counts is None else "Data / Bkg."
        _stack.draw_ratio(plot, ax, edges, counts, background, label)
        if signal_colour is not None:
            limits = ax.get_ylim()
            ratio = 1 + content.signal / np.where(background.mean > 0, background.mean, np.nan)
            _stack.outline(ax, ratio, edges, color=signal_colour, lw=plot.width, zorder=2)
            ax.set_ylim(limits)
