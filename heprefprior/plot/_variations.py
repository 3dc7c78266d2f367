"""What one systematic uncertainty does to each sample."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from heprefprior._checks import closest
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.modifiers import Nuisance
from heprefprior.model.priors import Normal
from heprefprior.plot import _stack
from heprefprior.plot._bins import channel_title, chosen_bins
from heprefprior.plot._frame import frame
from heprefprior.plot._style import Look, LookOptions
from heprefprior.plot._text import plain, typeset

MAX_SAMPLES = 4
"""Unless they are named, only those that change by the most events are drawn."""
_SIDES = {"Nominal": "-", "+1σ": (0, (4, 1.5)), "−1σ": (0, (1, 1))}


def variations(
    model: Model,
    systematic: str,
    *,
    channel: str | None = None,
    samples: str | Sequence[str] | None = None,
    projection: int | str | None = None,
    per_width: bool | float = False,
    log_y: bool = False,
    ax: Axes | Sequence[Axes] | None = None,
    **look: Unpack[LookOptions],
) -> Axes:
    """Draw the samples with one nuisance parameter at its centre and at ±1σ, and their ratios.

    No data are read. Returns the upper axes.

    Args:
        model: a binned model. Its signals are drawn at the reference values.
        systematic: the name of the nuisance parameter.
        channel: the one to draw. By default, all stand side by side.
        samples: the names of those to draw. By default, the four that change by the most events.
        projection: as for `templates`.
        per_width: as for `templates`.
        log_y: whether the yields are on a logarithmic axis.
        ax: the axes to draw on, or a pair of them if the ratios are wanted too.
        **look: the keywords of every plot.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.load("examples/single_top_systematics.yaml")
        >>> hrp.plot.variations(model, "jes").figure.axes[1].get_ylabel()
        'Var. / Nom.'
    """
    if not isinstance(model, Model):
        raise InputError(f"this plot takes a Model; got {type(model).__name__}")
    shown, bins = chosen_bins(model.channels, channel, projection, log=False)
    varied = {n: bins.of(v[:, bins.span]) for n, v in _varied(model, systematic).items()}
    changes = {name: np.abs(values - values[0]).sum() for name, values in varied.items()}
    changed = [name for name in varied if changes[name] > 1e-12 * np.abs(varied[name]).sum()]
    title = [*channel_title(shown, model.channels), plain(systematic)]
    if samples:
        names = [samples] if isinstance(samples, str) else list(samples)
        for name in names:
            if name not in varied:
                hint = closest(str(name), varied)
                raise InputError(f"samples: the model has no sample {name!r}. {hint}")
    elif changed:
        names = sorted(changed, key=lambda name: -changes[name])[:MAX_SAMPLES]
        title += [f"{len(names)} of {len(changed)} samples"] * (len(names) < len(changed))
    else:
        where = "" if channel is None else f" in channel {channel!r}"
        raise InputError(f"{systematic!r} changes no sample{where}")
    labels = {s.name: s.label for own in model.channels[::-1] for s in own.samples}
    (factors, ylabel), edges = bins.per(per_width), bins.places
    upper, lower = _stack.panels(ax, lower=True)

    with frame(upper, Look(**look), ratio=lower) as plot:
        bins.start(plot)
        red, colours = _stack.palette(len(names))
        colours.insert(2, red)
        drawn = np.array([varied[name] for name in names])
        ratios = drawn / np.where(drawn[:, :1] != 0, drawn[:, :1], np.nan)
        for index, name in enumerate(names):
            for side, dashes in enumerate(_SIDES.values()):
                colour = colours[index % len(colours)]
                line = {"color": colour, "lw": 0.8 * plot.width, "linestyle": dashes}
                made = _stack.outline(plot.ax, drawn[index, side] * factors, edges, **line)
                if not side:
                    plot.entry(made, typeset(labels[name], name))
                elif plot.ratio is not None:
                    _stack.outline(plot.ratio, ratios[index, side], edges, **line)
        for text, dashes in _SIDES.items():
            plot.entry(Line2D([], [], c="black", lw=0.8 * plot.width, ls=dashes, marker=""), text)
        if plot.ratio is not None:
            reach = 1.3 * np.nanmax(np.abs(ratios - 1), initial=0) or 0.1
            limits = max(1 - reach, -0.1), min(1 + reach, 3)
            _stack.style_panel(plot, plot.ratio, "Var. / Nom.", 1, limits)
        highest = drawn.max(axis=(0, 1))
        floor = _stack.log_floor(highest, list(drawn[:, 0]), None, factors) if log_y else None
        _stack.set_range(plot, edges, highest * factors, floor, (drawn * factors).min())
        bins.finish(plot, ylabel, title)
        return plot.ax


def _varied(model: Model, systematic: str) -> dict[str, Array]:
    """Each sample's yields at the centre, above it and below it, (3, bins)."""
    known = {nuisance.name: nuisance for nuisance in model.nuisances}
    if not isinstance(systematic, str) or systematic not in known:
        hint = closest(str(systematic), known)
        raise InputError(f"the model has no nuisance parameter {systematic!r}. {hint}")
    yields = model._yields
    if systematic not in yields.names:
        raise InputError(f"{systematic!r} is fixed, or changes no sample")
    points = np.repeat(yields.centre[:, None], 3, axis=1)
    points[yields.names.index(systematic), 1:] = _deviations(known[systematic])
    found: dict[str, Array] = {}
    by_sample = yields.by_sample(points)[0]
    for channel, values, span in zip(model.channels, by_sample, model._spans, strict=True):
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
