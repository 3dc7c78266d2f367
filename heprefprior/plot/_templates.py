"""The yields of a model: stacked and compared with the data, or varied by one systematic."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Annotated, Any, Literal, TypeAlias, Unpack
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.lines import Line2D

from heprefprior._checks import choice, number
from heprefprior._keywords import Default
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.channel import Sample
from heprefprior.model.modifiers import Nuisance
from heprefprior.model.priors import Normal
from heprefprior.plot import _stack
from heprefprior.plot._bins import Bins, chosen_bins
from heprefprior.plot._frame import DASHES, THEORY, frame
from heprefprior.plot._inputs import marked, require, require_names
from heprefprior.plot._stack import PANELS, Histograms, Layer, Panel
from heprefprior.plot._style import LookOptions, plot_function
from heprefprior.plot._text import equals, plain, symbol, typeset, with_unit
from heprefprior.results import prediction
from heprefprior.results.postfit import PostFit, Process
from heprefprior.results.prediction import Prediction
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
_MOST_VARIED = 4
"""Unless they are named, only those samples that change by the most events are drawn."""
_SIDES = {"Nominal": "-", "+1σ": (0, (4, 1.5)), "−1σ": (0, (1, 1))}

# A model is often drawn once per channel, and its band takes thousands of draws.
_PREFITS: WeakKeyDictionary[Model, Prediction] = WeakKeyDictionary()


class PanelOptions(LookOptions, total=False):
    """The keywords of a plot that may have a lower panel.

    Args:
        ax: The matplotlib axes to draw on, or a pair of them if the lower panel is wanted too. By
            default, a new figure is made.
    """

    ax: Axes | Sequence[Axes] | None


class StackOptions(PanelOptions, total=False):
    """The keywords that `templates` and `yields` share.

    Args:
        prefit: Whether to draw the result of `postfit` as it was before the fit.
        signal: "fitted" stacks the signal at its posterior mean, which is the default after the
            fit. "stacked" and "overlaid" draw it at the reference value, and "none" leaves it out.
        signal_scale: A factor for an overlaid signal, which the legend states.
        panel: The lower panel. "ratio" divides the data by the prediction and "background" by the
            background. The others are "pulls" and "none".
        colors: Matplotlib colours, by sample name.
        order: Sample names from the bottom up. Other samples lie below them, the smallest first.
        labels: Legend texts, by sample name. Samples with the same label are drawn as one.
    """

    prefit: Annotated[bool, Default(False)]
    signal: Signal | None
    signal_scale: Annotated[float, Default(1.0)]
    panel: Panel | None
    colors: Mapping[str, Any] | None
    order: Sequence[str] | None
    labels: Mapping[str, str] | None


@plot_function
def templates(
    model: Model | PostFit,
    *,
    channel: str | None = None,
    log_y: bool = False,
    log_x: bool = False,
    projection: int | str | None = None,
    per_width: bool | float = False,
    **look: Unpack[StackOptions],
) -> Axes:
    """Draw the stacked samples with their total uncertainty and the data.

    Args:
        model: A `Model`, which is drawn before the fit, or the result of `postfit`.
        channel: The name of the channel to draw. By default, all stand side by side.
        log_y: Whether the yields are on a logarithmic axis.
        log_x: Whether the variable is on a logarithmic axis.
        projection: For a channel with several axes, the one to keep: its number, letter or label.
        per_width: True for events per unit of the variable, or a number for events per that width.

    Returns:
        The upper axes. Save the plot with `ax.figure.savefig`.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=9, signal=1.0, background=2.0)
        >>> hrp.plot.templates(model, signal="overlaid").figure.axes[1].get_ylabel()
        'Data / Bkg.'
    """
    require(model, Model | PostFit, "a Model or a PostFit")
    bins = chosen_bins(model.channels, channel, projection, log=log_x).per(per_width)
    observed = _observed(model)
    counts = bins.of(np.concatenate(observed)[bins.span]) if observed else None
    return _Stack(model, bins.part, counts, look).draw(bins, log_y=log_y)


@plot_function
def yields(
    fit: PostFit | Model, *, log_y: bool | None = None, **look: Unpack[StackOptions]
) -> Axes:
    """Draw a summary with one bin per channel. The band includes the correlations of the bins.

    Args:
        fit: The result of `postfit`, or a `Model`, which is drawn before the fit.
        log_y: By default, the axis is logarithmic if the channels differ much in size.

    Returns:
        The upper axes. Save the plot with `ax.figure.savefig`.

    Example:
        >>> import heprefprior as hrp
        >>> hrp.plot.yields(hrp.counting(observed=9, signal=1.0, background=2.0)).get_ylabel()
        'Events'
    """
    require(fit, Model | PostFit, "a Model or a PostFit")
    observed = _observed(fit)
    counts = np.array([own.sum() for own in observed]) if observed else None
    stack = _Stack(fit, lambda whole: whole.sums, counts, look)
    if log_y is None:
        totals = stack.band.mean
        log_y = bool(totals.max() > _LOG_RANGE * totals[totals > 0].min(initial=np.inf))
    names = [channel.name for channel in fit.channels]
    return stack.draw(Bins(slice(None), "", len(names), names=names), log_y=log_y)


def _observed(source: Model | PostFit) -> list[Array]:
    """The counts of each channel, or of none if any is blind."""
    counts = [channel.observed for channel in source.channels if channel.observed is not None]
    return counts if len(counts) == len(source.channels) else []


def _before_the_fit(source: Model | PostFit) -> tuple[Prediction, Sequence[Process]]:
    if isinstance(source, PostFit):
        return source.prefit, source.processes
    if source not in _PREFITS:
        _PREFITS[source] = prediction.prefit(source)
    whole, first = _PREFITS[source], _first_samples(source)
    return whole, [Process(name, first[name].role, first[name].label) for name in whole.samples]


def _first_samples(model: Model) -> dict[str, Sample]:
    """Each sample as it is in the first channel that has it."""
    return {sample.name: sample for channel in model.channels[::-1] for sample in channel.samples}


class _Stack:
    """The yields and the words that the options ask for.

    `select` takes the bins that are shown out of the yields of the whole model.
    """

    def __init__(
        self, source: Model | PostFit, select: Any, counts: Array | None, options: StackOptions
    ) -> None:
        self.counts, self.options = counts, options
        whole, self.processes = _before_the_fit(source)
        before = after = select(whole)
        self.fitted, self.title = False, ["Pre-fit"]
        if isinstance(source, PostFit) and not options["prefit"]:
            self.fitted, after = True, select(source.yields)
            self.title = [marked("Post-fit", source.posterior if source.converged else source)]
        default = "fitted" if self.fitted else "stacked"
        self.mode = choice(options["signal"] or default, SIGNALS, "signal")
        if self.mode == "fitted" and not self.fitted:
            raise InputError("signal='fitted' needs the result of postfit, and not prefit=True")
        by_role = {"signal": after if self.mode == "fitted" else before, "background": after}
        self.samples = {p.name: by_role[p.role].samples[p.name].mean for p in self.processes}
        self.signal, self.background = by_role["signal"].signal.mean, after.background
        if self.mode != "none" and self.signal.any():
            self.title.append(_signal_text(source, fitted=self.mode == "fitted"))
        self.on_total = self.mode == default
        self.band = after.total if self.on_total else after.background
        self.sizes = _sizes(whole.sums or whole)
        self.panel = choice(options["panel"] or "ratio", PANELS, "panel")
        self.scale = number(options["signal_scale"], "signal_scale", above=0)
        if self.scale != 1 and self.mode != "overlaid":
            raise InputError("signal_scale is for signal='overlaid'")
        if counts is None and self.panel == "pulls":
            raise InputError("the model is blind, so it has no pulls")

    def draw(self, bins: Bins, *, log_y: bool) -> Axes:
        wanted = self.counts is not None or self.options["panel"] is not None
        upper, lower = _stack.panels(self.options["ax"], lower=wanted)
        with frame({**self.options, "ax": upper}, ratio=self.panel != "none" and lower) as plot:
            histograms, layers = Histograms(plot, bins), _layers(self)
            self._draw_yields(histograms, layers["background"], layers["signal"], log_y=log_y)
            if plot.ratio is not None:
                self._compare(histograms, plot.ratio, layers["signal"])
            return bins.finish(plot, self.title)

    def _draw_yields(
        self, draw: Histograms, backgrounds: list[Layer], signals: list[Layer], *, log_y: bool
    ) -> None:
        plot, band = draw.plot, self.band
        stacked = signals if self.mode in ("fitted", "stacked") else []
        overlaid = signals if self.mode == "overlaid" else []
        top = np.maximum(band.mean + self.signal, 0) if stacked and not self.on_total else band.mean
        foot = np.minimum(self.background.mean, top)
        parts = np.array([layer.yields for layer in stacked])
        if unstacked := np.minimum(parts, 0).sum() < -_DESTRUCTIVE * np.abs(parts).sum():
            stacked, overlaid, foot = [], stacked, self.background.mean
        heights = [*_heights(backgrounds, foot), *_heights(stacked, top - foot)]

        tops = np.maximum.reduce([top, foot, band.mean + band.std])
        if self.counts is not None:
            tops = np.maximum(tops, draw.data(self.counts))
        if unstacked:
            total = draw.outline(top, color=THEORY, lw=plot.width, zorder=2)
            plot.entry(total, "Signal + background")
        for index, layer in enumerate(reversed(overlaid)):
            dashes = DASHES[2 * (index % 3) + 1 if unstacked else index % 3]
            line: Any = {"color": layer.colour, "lw": 1.2 * plot.width, "ls": dashes, "zorder": 2}
            label = layer.label + (f" × {self.scale:g}" if self.scale != 1 else "")
            plot.entry(draw.outline(self.scale * layer.yields, **line), label)
        if heights:
            draw.stack([*backgrounds, *stacked], heights)
        if band.std.any():
            label = "Uncertainty" if self.on_total else "Bkg. uncertainty"
            plot.entry(draw.band(band.mean, band.std), label)
        lines = [self.scale * layer.yields for layer in overlaid]
        peaks = [*np.cumsum(heights, axis=0), *lines]
        draw.set_heights([tops, *lines], draw.log_floor(top, peaks, self.counts) if log_y else None)

    def _compare(self, draw: Histograms, ax: Axes, signals: list[Layer]) -> None:
        counts, band, background = self.counts, self.band, self.background
        if self.panel == "pulls" and counts is not None:
            # After the fit, the band is not independent of the counts, and must not widen them.
            draw.pulls(ax, _stack.pulls(counts, band.mean, band.std**2 * (not self.fitted)))
        elif self.panel == "ratio" and self.on_total:
            draw.ratio(ax, counts, band, "Rel. unc." if counts is None else "Data / Pred.")
        else:
            draw.ratio(ax, counts, background, "Ratio to bkg." if counts is None else "Data / Bkg.")
            if signals and self.mode != "none":
                limits = ax.get_ylim()
                ratio = 1 + self.signal / np.where(background.mean > 0, background.mean, np.nan)
                draw.outline(ratio, ax, color=signals[-1].colour, lw=draw.plot.width, zorder=2)
                ax.set_ylim(limits)


def _sizes(sums: Prediction) -> dict[str, float]:
    """Each sample's shares of the channels, added up. They give it one colour in all plots."""
    events = np.abs([moments.mean for moments in sums.samples.values()])
    shares = events / np.maximum(events.sum(axis=0), np.finfo(float).tiny)
    return dict(zip(sums.samples, shares.sum(axis=1).tolist(), strict=True))


def _signal_text(source: Model | PostFit, *, fitted: bool) -> str:
    parameters = source.parameters
    subject = "Signals" if parameters[1:] else "Signal"
    if not (fitted and isinstance(source, PostFit)):
        if len(parameters) > _MOST_VALUES:
            return "Signals at the reference values"
        return f"{subject} at " + ",\n".join(equals(p, p.reference) for p in parameters)
    # The mean of a coupling may lie between two modes, and does not give the mean of its square.
    coupling = any(p.signed for p in parameters) or any(p.quadratic for p in source.processes)
    if coupling or len(parameters) > _MOST_VALUES:
        return f"{subject} averaged over the posterior"
    values = []
    for parameter in parameters:
        own = source.joint.marginal(parameter.name) if source.joint else source.posterior
        mean, std = own.mean(), own.std()
        value = with_error(mean, std) if np.isfinite([mean, std]).all() else "its posterior mean"
        values.append(with_unit(f"{symbol(parameter)} = {value}", parameter))
    return f"{subject} at " + ",\n".join(values)


def _layers(content: _Stack) -> dict[str, list[Layer]]:
    """The backgrounds and the signals, each from the bottom up."""
    colors, labels, order = _choices(content.options, list(content.samples))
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
        placed, colours = [], cycles[role]
        for rank, key in enumerate(key for key in ranked if key not in rest):
            names = groups[role][key]
            colour = next((colors[n] for n in names if n in colors), colours[rank % len(colours)])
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
    colors, labels = options["colors"] or {}, options["labels"] or {}
    order = options["order"] or []
    for what, given, kind in (
        ("colors", colors, Mapping),
        ("labels", labels, Mapping),
        ("order", order, list | tuple),
    ):
        if not isinstance(given, kind):
            wanted = "a mapping from" if kind is Mapping else "a list of"
            raise InputError(f"{what} must be {wanted} sample names; got {given!r}")
        require_names(given, known, f"{what}: the model has no sample")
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


@plot_function
def variations(
    model: Model,
    systematic: str,
    *,
    channel: str | None = None,
    samples: str | Sequence[str] | None = None,
    projection: int | str | None = None,
    per_width: bool | float = False,
    log_y: bool = False,
    **look: Unpack[PanelOptions],
) -> Axes:
    """Draw the samples with one nuisance parameter at its centre and at ±1σ, and their ratios.

    No data are read.

    Args:
        model: A binned model. Its signals are drawn at the reference values.
        systematic: The name of the nuisance parameter.
        channel: The name of the channel to draw. By default, all stand side by side.
        samples: The names of those to draw. By default, the four that change by the most events.
        projection: For a channel with several axes, the one to keep: its number, letter or label.
        per_width: True for events per unit of the variable, or a number for events per that width.
        log_y: Whether the yields are on a logarithmic axis.

    Returns:
        The upper axes. Save the plot with `ax.figure.savefig`.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.load("examples/single_top_systematics.yaml")
        >>> hrp.plot.variations(model, "jes").figure.axes[1].get_ylabel()
        'Var. / Nom.'
    """
    require(model, Model)
    bins = chosen_bins(model.channels, channel, projection, log=False).per(per_width)
    varied = {n: bins.of(v[:, bins.span]) for n, v in _varied(model, systematic).items()}
    changes = {name: np.abs(values - values[0]).sum() for name, values in varied.items()}
    changed = [name for name in varied if changes[name] > 1e-12 * np.abs(varied[name]).sum()]
    title = [plain(systematic)]
    if samples:
        names = [samples] if isinstance(samples, str) else list(samples)
        require_names(names, varied, "samples: the model has no sample")
    elif changed:
        names = sorted(changed, key=lambda name: -changes[name])[:_MOST_VARIED]
        title += [f"{len(names)} of {len(changed)} samples"] * (len(names) < len(changed))
    else:
        where = "" if channel is None else f" in channel {channel!r}"
        raise InputError(f"{systematic!r} changes no sample{where}")
    first = _first_samples(model)
    upper, lower = _stack.panels(look["ax"], lower=True)

    with frame({**look, "ax": upper}, ratio=lower) as plot:
        draw = Histograms(plot, bins)
        red, colours = _stack.palette(len(names))
        colours.insert(2, red)
        drawn = np.array([varied[name] for name in names])
        ratios = drawn / np.where(drawn[:, :1] != 0, drawn[:, :1], np.nan)
        for index, (name, colour) in enumerate(zip(names, cycle(colours))):
            for side, dashes in enumerate(_SIDES.values()):
                line: Any = {"color": colour, "lw": 0.8 * plot.width, "linestyle": dashes}
                made = draw.outline(drawn[index, side], **line)
                if not side:
                    plot.entry(made, typeset(first[name].label, name))
                elif plot.ratio is not None:
                    draw.outline(ratios[index, side], plot.ratio, **line)
        for text, dashes in _SIDES.items():
            plot.entry(Line2D([], [], c="black", lw=0.8 * plot.width, ls=dashes, marker=""), text)
        if plot.ratio is not None:
            reach = 1.3 * np.nanmax(np.abs(ratios - 1), initial=0) or 0.1
            limits = max(1 - reach, -0.1), min(1 + reach, 3)
            draw.finish_panel(plot.ratio, "Var. / Nom.", 1, limits)
        floor = draw.log_floor(drawn.max(axis=(0, 1)), list(drawn[:, 0]), None) if log_y else None
        draw.set_heights(list(drawn.reshape(-1, bins.size)), floor)
        return bins.finish(plot, title)


def _varied(model: Model, systematic: str) -> dict[str, Array]:
    """Each sample's yields at the centre, above it and below it, (3, bins)."""
    known = {nuisance.name: nuisance for nuisance in model.nuisances}
    require_names([systematic], known, "the model has no nuisance parameter")
    yields = model._yields
    if systematic not in yields.names:
        raise InputError(f"{systematic!r} is fixed, or changes no sample")
    points = np.repeat(yields.centre[:, None], 3, axis=1)
    points[yields.names.index(systematic), 1:] = _deviations(known[systematic])
    found: dict[str, Array] = {}
    by_channel = zip(model.channels, model._spans, yields.by_sample(points)[0], strict=True)
    for channel, span, values in by_channel:
        for sample, own in zip(channel.samples, values, strict=True):
            scale = model._coefficient(sample, model._reference)
            found.setdefault(sample.name, np.zeros((3, model.size)))[:, span] = scale * own.T
    return found


def _deviations(nuisance: Nuisance) -> Array:
    """The parameter one width of its prior above and below its centre, within its bounds."""
    prior = nuisance.prior
    if prior is None:
        raise InputError(f"{nuisance.name!r} has a flat prior, so it has no ±1σ variations")
    if isinstance(prior, Normal):
        steps = [prior.scale, -(prior.scale_below or prior.scale)]
    else:
        steps = [prior.std().item(), -min(prior.std().item(), nuisance.centre)]
    return np.asarray(np.clip(nuisance.centre + np.array(steps), *nuisance.bounds))
