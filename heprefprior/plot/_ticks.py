"""Tick labels that each say their whole number and do not run into each other."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis

from heprefprior._types import Array
from heprefprior.plot._text import PLAIN_EXPONENTS

_STEPS = (1, 2, 5, 10)
# The least font sizes of names, relative to the style's, when they lie level and when upright.
_SMALLEST_LEVEL, _SMALLEST_UPRIGHT = 0.7, 0.4
_TALLEST_NAME = 0.3
"""Relative to the length of the axis."""


class WholeNumbers(ticker.Formatter):
    """Has no common factor or offset, which would sit where the experiment's label does."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        ticks = np.asarray(values, dtype=float)
        if not ticks.any():
            return ["0"] * ticks.size
        exponent = math.floor(math.log10(np.median(np.abs(ticks[ticks != 0]))))
        power = 0 if exponent in PLAIN_EXPONENTS else exponent
        scaled = ticks / 10.0**power
        step = np.ptp(scaled) / (ticks.size - 1) if ticks.size > 1 else abs(scaled[0])
        exact = (d for d in range(16) if np.abs(scaled.round(d) - scaled).max() <= 1e-3 * step)
        decimals = next(exact, 15)
        factor = rf"$\mathdefault{{\times 10^{{{power}}}}}$" if power else ""
        return [
            "0" if abs(value) < 1e-6 * step else self.fix_minus(f"{value:.{decimals}f}") + factor
            for value in scaled
        ]


class InnerTicks(ticker.MaxNLocator):
    """A few ticks for a low panel, none so near the top as to meet those of the panel above."""

    def __init__(self) -> None:
        super().__init__(5, steps=_STEPS)

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        highest = vmax - 0.12 * (vmax - vmin)
        return [tick for tick in super().tick_values(vmin, vmax) if vmin <= tick <= highest]


def round_values(start: float, stop: float, most: int) -> Array:
    """Round numbers within a range, with at most so many steps between them."""
    values = np.array(ticker.MaxNLocator(most, steps=_STEPS).tick_values(start, stop))
    return values[(values >= start) & (values <= stop + 1e-9 * (stop - start))]


def format_integers(axis: Axis) -> None:
    axis.set_major_locator(ticker.MaxNLocator(5, steps=_STEPS, integer=True))


def format_panel(axis: Axis) -> None:
    """Set the ticks of a small panel that has a neighbour."""
    axis.set_major_locator(InnerTicks())
    axis.set_major_formatter(WholeNumbers())


def format_numbers(axis: Axis) -> None:
    """Set the ticks of an axis of numbers, once its scale and its range are known."""
    if axis.get_scale() == "linear":
        axis.set_major_locator(ticker.MaxNLocator("auto", steps=_STEPS, min_n_ticks=3))
        axis.set_major_formatter(WholeNumbers())
        return
    low, high = sorted(axis.get_view_interval())
    if high < 10 * low:  # too short for a label per decade
        axis.set_major_locator(ticker.MaxNLocator(5, steps=_STEPS))
        axis.set_major_formatter(WholeNumbers())
        axis.set_minor_locator(ticker.NullLocator())
    elif high < 300 * low and low > 1e-3 and high < 1e5:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 50 * low else (1,)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def thin_out(axis: Axis) -> None:
    """Take ticks away until their labels have room."""
    for most in (6, 5, 4, 3, 2):
        locator = axis.get_major_locator()
        if not (isinstance(locator, ticker.MaxNLocator) and _crowded(axis)):
            return
        locator.set_params(nbins=most, min_n_ticks=2)


def scale_down(axis: Axis, scale: float) -> None:
    """Make the ticks and the texts of an axis smaller."""
    ticks: dict[Any, Any] = {"major": axis.majorTicks[0], "minor": axis.minorTicks[0]}
    size = scale * ticks["major"].label1.get_fontsize()
    for kind, tick in ticks.items():
        length = scale**1.5 * tick.tick1line.get_markersize()
        axis.set_tick_params(which=kind, length=length, labelsize=size, pad=scale * tick.get_pad())
    axis.label.set_fontsize(scale * float(axis.label.get_fontsize()))


def set_names(axis: Axis, places: Array, names: Sequence[str], length: float) -> None:
    """Put names along an x axis of `length` pixels: upright if need be, and as many as fit."""
    axis.set_ticks(places, names)
    axis.set_minor_locator(ticker.NullLocator())
    labels = axis.get_majorticklabels()
    size = float(labels[0].get_fontsize())
    low, high, *scaled = axis.get_transform().transform([*axis.get_view_interval(), *places])
    pixels = (np.array(scaled) - low) / (high - low) * length
    widths = np.array([label.get_window_extent().width for label in labels])
    line = 1.15 * size * axis.figure.dpi / 72
    room = np.diff(np.concatenate([[-line], pixels, [length + line]]))
    needed = np.convolve(widths, [0.5, 0.5]) + line / 3
    if (scale := float((room / needed).min())) >= _SMALLEST_LEVEL:
        axis.set_tick_params(labelsize=min(1.0, scale) * size)
        return
    scale = min(0.8, _TALLEST_NAME * length / widths.max(), room[1:-1].min(initial=line) / line)
    scale = max(scale, _SMALLEST_UPRIGHT)
    kept = [0]
    for index in range(1, places.size):
        if pixels[index] - pixels[kept[-1]] >= 0.999 * scale * line:
            kept.append(index)
    texts = [labels[index].get_text() for index in kept]
    axis.set_ticks(places[kept], texts)
    axis.set_tick_params(labelsize=scale * size, labelrotation=90)


def _crowded(axis: Axis) -> bool:
    labels = [label for label in axis.get_majorticklabels() if label.get_text()]
    boxes = [label.get_window_extent() for label in labels]
    return any(a.padded(0.3 * a.height).overlaps(b) for a, b in pairwise(boxes))
