"""The stacked templates of a model, with the data, the Monte Carlo error and their ratio."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from hist.intervals import poisson_interval
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from heprefprior._checks import closest
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.central import central_variances, central_yields
from heprefprior.model.channel import Channel, Role
from heprefprior.plot import _ticks
from heprefprior.plot._frame import Frame, frame
from heprefprior.plot._style import Look, LookOptions
from heprefprior.plot._text import axis_title, equals, plain, typeset

MAX_LAYERS = 8
"""Of background. With more samples, the smallest are drawn as one."""

# Light fills, whose lightness alternates; from the fourth on, a pattern tells them apart in grey.
_BACKGROUNDS = (
    ("#92c5ec", ""),
    ("#fbf3b9", ""),
    ("#3a9d82", ""),
    ("#e3b5d0", ".."),
    ("#d9d9d9", "--"),
    ("#f2b84b", "||"),
    ("#6f8fc7", "oo"),
    ("#ffffff", "++"),
)
_SIGNALS = (("#a83200", ""), ("#f0874f", "\\\\"), ("#6a2c91", ""), ("#d55e00", "xx"))
_BAND: dict[str, Any] = {"facecolor": "none", "edgecolor": "#333333", "hatch": "////", "lw": 0}
_FEW_BINS = 12
_CROWDED_BINS = 60
_WIDEST_RATIO = 3.0
"""Single ratios above this are shown as arrows, so that the others stay legible."""


@dataclass(frozen=True)
class _Layer:
    name: str
    role: Role
    yields: Array
    """Through all channels shown, (bins,)."""
    fill: int = 0
    """Which of its role's fills it has."""


def templates(
    model: Model,
    *,
    channel: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    log_y: bool = False,
    **look: Unpack[LookOptions],
) -> Axes:
    """Draw the yields that the model holds, with the signal at the parameter's reference value.

    All channels stand side by side unless `channel` names one. A new figure has a panel with the
    ratio of the data to the total; `ax` takes one if it is a pair of axes. Returns the upper axes.
    """
    if not isinstance(model, Model):
        raise InputError(f"this plot takes a Model; got {type(model).__name__}")
    channels = [c for c in model.channels if channel in (None, c.name)]
    if not channels:
        known = (c.name for c in model.channels)
        raise InputError(f"the model has no channel {channel!r}. {closest(str(channel), known)}")
    layers, variances = _layers(model, channels)
    total = np.sum([layer.yields for layer in layers], axis=0)
    edges = channels[0].edges if len(channels) == 1 else None
    numeric = edges is not None
    if edges is None:
        edges = np.arange(total.size + 1) + 0.5

    ratio: Axes | bool = ax is None and not model.blind
    if isinstance(ax, Sequence | np.ndarray):
        if len(ax) != 2 or not all(isinstance(panel, Axes) for panel in ax):
            raise InputError(f"ax must be matplotlib axes, or a pair of them; got {ax!r}")
        ax, ratio = ax
    with frame(ax, Look(**look), ratio=ratio) as plot:
        error = np.sqrt(variances)
        tops, low = total + error, np.inf
        if not model.blind:
            counts = np.concatenate([c.observed for c in channels if c.observed is not None])
            tops = np.maximum(tops, _draw_data(plot, edges, counts, total))
            low = counts[counts > 0].min(initial=low)
        _draw_stack(plot, edges, layers)
        if error.any():
            band = plot.ax.stairs(total + error, edges, baseline=total - error, fill=True, **_BAND)
            plot.entry(band, "MC statistics")
        if plot.ratio is not None:
            _draw_ratio_frame(plot, plot.ratio, edges, _divided(error, total))
        for panel in filter(None, (plot.ax, plot.ratio)):
            panel.set_xlim(edges[0], edges[-1])
        top = tops.max() if tops.max() > 0 else 1.0
        if log_y:
            # Low enough for every total, every count and the lowest layer.
            least = min(total[total > 0].min(initial=top), max(layers[0].yields.max(), 1e-3), low)
            plot.ax.set(yscale="log", ylim=(max(least / 5, 1e-8 * top), 2 * top))
        else:
            plot.ax.set_ylim(0, 1.08 * top)
        plot.keep_clear(np.repeat(edges, 2)[1:-1], np.repeat(tops, 2))

        xlabel = "" if numeric else _name_bins(plot, channels)
        if len(channels) == 1 and channels[0].axis_label:
            xlabel = axis_title(channels[0].axis_label)
            if not (numeric or channels[0].bin_labels):  # a flattened TH2: the ticks count bins
                xlabel = f"Bin of {xlabel}"
        title = [plain(channels[0].name)] if len(channels) == 1 < len(model.channels) else []
        if any(layer.role == "signal" for layer in layers):
            title.append(f"Signal at {equals(model.parameter, model.parameter.reference)}")
        return plot.finish(
            xlabel, "Events / bin", title="\n".join(title) or None, named="" if numeric else "x"
        )


def _layers(model: Model, channels: Sequence[Channel]) -> tuple[list[_Layer], Array]:
    """The layers from the bottom up, and the variance of their sum."""
    size = model.size
    found: dict[tuple[Role, str], _Layer] = {}
    variances, shown, start = np.zeros(size), np.zeros(size, dtype=bool), 0
    central = zip(model.channels, central_yields(model), central_variances(model), strict=True)
    for channel, yields, sample_variances in central:
        bins = slice(start, start := start + channel.size)
        shown[bins] = any(channel is other for other in channels)
        variances[bins] = sample_variances.sum(axis=0)
        for sample, values in zip(channel.samples, yields, strict=True):
            key = (sample.role, sample.name)
            if key not in found:
                found[key] = _Layer(typeset(sample.label, sample.name), sample.role, np.zeros(size))
            found[key].yields[bins] += values
    layers: list[_Layer] = []
    for role in ("background", "signal"):
        group = [layer for layer in found.values() if layer.role == role and layer.yields.any()]
        most = MAX_LAYERS if role == "background" else len(_SIGNALS)
        # If there are fills enough for the whole model, a sample has the same one in each channel.
        ranked = slice(None) if len(group) <= most else shown
        group.sort(key=lambda layer: -np.abs(layer.yields[ranked]).sum())
        group = [
            replace(layer, yields=layer.yields[shown], fill=rank)
            for rank, layer in enumerate(group)
            if layer.yields[shown].any()
        ]
        if len(group) > most:
            rest = group[most - 1 :]
            summed = np.sum([layer.yields for layer in rest], axis=0)
            group[most - 1 :] = [
                _Layer(f"{len(rest)} other {role}s", rest[0].role, summed, most - 1)
            ]
        layers += reversed(group)
    return layers or [_Layer("No yield", "background", np.zeros(shown.sum()))], variances[shown]


def _draw_stack(plot: Frame, edges: Array, layers: Sequence[_Layer]) -> None:
    """Negative yields lower the foot of the stack, so that its top is always the total."""
    top = np.sum([layer.yields for layer in layers], axis=0)
    fills = {"background": _BACKGROUNDS, "signal": _SIGNALS}
    outline = 0.3 * plot.width if top.size <= _CROWDED_BINS * 3 else 0
    for layer in reversed(layers):
        if not (layer.yields > 0).any():
            suffix = " (subtracted)" if layer.yields.any() else ""
            plot.entry(Patch(visible=False), layer.name + suffix)
            continue
        colour, hatch = fills[layer.role][layer.fill]
        foot = top - np.maximum(layer.yields, 0)
        patch = plot.ax.stairs(
            top, edges, baseline=foot, fill=True, fc=colour, ec="#444444", hatch=hatch, lw=outline
        )
        plot.entry(patch, layer.name)
        top = foot


def _draw_data(plot: Frame, edges: Array, counts: Array, total: Array) -> Array:
    """Draw the counts with Garwood's intervals, and return the upper ends of these."""
    centres = (edges[:-1] + edges[1:]) / 2
    low, high = poisson_interval(counts)
    errors = np.maximum([counts - np.nan_to_num(low), high - counts], 0)
    look: dict[str, Any] = {**plot.points(colour="black"), "zorder": 3}
    thinning = min(1.0, max(0.3, (_CROWDED_BINS / 2 / counts.size) ** 0.5))
    look["markersize"] *= thinning
    look["elinewidth"] *= thinning
    plot.entry(plot.ax.errorbar(centres, counts, errors, **look), "Data")
    if plot.ratio is not None:
        ratios = _divided(counts, total)
        plot.ratio.errorbar(centres, ratios, _divided(errors, total), **look)
        # Room for every point, with an error bar of the usual length.
        usual = np.median(errors[1][total > 0] / total[total > 0]) if (total > 0).any() else 0.0
        reach = 1.1 * (np.nanmax(np.abs(ratios - 1), initial=0) + usual)
        reach = max(reach, 2 * np.nanmin(_divided(errors[1], total), initial=0.25))
        typical = np.median(ratios[total > 0]) if (total > 0).any() else 1.0
        ceiling = min(1 + reach, max(_WIDEST_RATIO, 1.5 * typical))
        plot.ratio.set_ylim(max(1 - reach, 0), ceiling)
        beyond = centres[ratios > ceiling]
        arrows: dict[str, Any] = {"marker": "^", "ms": 1.2 * look["markersize"], "ls": "none"}
        plot.ratio.plot(beyond, np.full(beyond.size, 0.93 * ceiling), c="k", mfc="w", **arrows)
    return np.asarray(high)


def _draw_ratio_frame(plot: Frame, panel: Axes, edges: Array, error: Array) -> None:
    error = np.nan_to_num(error)
    limits = panel.get_ylim()
    if error.any():
        panel.stairs(1 + error, edges, baseline=1 - error, fill=True, **_BAND)
    panel.axhline(1, color="#666666", linewidth=0.5 * plot.width)
    panel.set_ylim(limits)
    panel.set_ylabel("Data / MC", loc="center")
    panel.yaxis.set_major_locator(_ticks.InnerTicks())
    panel.yaxis.set_major_formatter(_ticks.WholeNumbers())
    plot.ax.tick_params(labelbottom=False)
    if plot.owned:
        panel.figure.align_ylabels()


def _name_bins(plot: Frame, channels: Sequence[Channel]) -> str:
    """Set the ticks of an axis that counts bins, and return what to call it."""
    panels = list(filter(None, (plot.ax, plot.ratio)))
    for panel in panels:
        panel.xaxis.set_minor_locator(ticker.NullLocator())
    if len(channels) > 1:
        sizes = np.array([channel.size for channel in channels])
        ends = np.cumsum(sizes) + 0.5
        for panel in panels:
            across = panel.get_xaxis_transform()
            # The lines stop where the legend may start.
            height = 1 if panel is plot.ratio else 0.5
            look: dict[str, Any] = {"color": "#555555", "lw": 0.4 * plot.width, "linestyles": "--"}
            panel.vlines(ends[:-1], 0, height, transform=across, **look)
            panel.tick_params(axis="x", length=0)
        plot.name_x_ticks(ends - sizes / 2, [channel.name for channel in channels])
        return "Channel"
    (channel,) = channels
    numbers = np.arange(1.0, channel.size + 1)
    if channel.bin_labels is not None or channel.size <= _FEW_BINS:
        plot.name_x_ticks(numbers, channel.bin_labels or [f"{n:.0f}" for n in numbers])
    else:
        for panel in panels:
            panel.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=(1, 2, 5, 10), integer=True))
    return "Bin"


def _divided(values: Array, total: Array) -> Array:
    return values / np.where(total > 0, total, np.nan)
