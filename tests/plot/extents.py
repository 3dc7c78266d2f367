"""Measures the texts of a drawn figure."""

from itertools import combinations

import numpy as np
from matplotlib.transforms import Bbox


def texts_of(ax):
    found = [ax.xaxis.label, ax.yaxis.label, *ax.texts]
    found += [c for c in ax.get_children() if type(c).__name__ == "Text" and c not in ax.texts]
    for axis in (axis for axis in (ax.xaxis, ax.yaxis) if ax.axison and axis.get_visible()):
        low, high = sorted(axis.get_view_interval())
        slack = 1e-9 * (high - low) * (axis.get_scale() == "linear")
        ticks = zip(axis.get_majorticklocs(), axis.get_major_ticks(), strict=False)
        found += [tick.label1 for at, tick in ticks if low - slack <= at <= high + slack]
        found.append(axis.get_offset_text())
    if legend := ax.get_legend():
        found += [legend.get_title(), *legend.get_texts()]
    return [text for text in found if text.get_visible() and text.get_text()]


def faults(figure):
    """What is cut off, what overlaps, and which curves or points the legend covers."""
    figure.canvas.draw()
    panels = [panel for ax in figure.axes if not ax.axison for panel in ax.child_axes]
    texts = [text for ax in figure.axes + panels for text in texts_of(ax)]
    boxes = [(text.get_text(), text.get_window_extent()) for text in texts]
    page = figure.bbox.padded(0.5)
    found = [f"cut off: {t}" for t, box in boxes if Bbox.union([page, box]).bounds != page.bounds]
    # A text's box has room for ascenders and descenders, which may be shared.
    inked = [(text, box.padded(-0.1 * min(box.height, box.width))) for text, box in boxes]
    found += [f"{a} on {b}" for (a, p), (b, q) in combinations(inked, 2) if p.overlaps(q)]
    ax = figure.axes[0]
    for cover in filter(None, [ax.get_legend(), *(t for t in ax.texts if not t.get_bbox_patch())]):
        box = Bbox.intersection(cover.get_window_extent(), ax.bbox)
        for line in ax.lines if box else ():
            points = line.get_transform().transform(line.get_xydata())
            if box.count_contains(points[np.isfinite(points).all(axis=1)]):
                found.append(f"{cover} covers {line}")
    return found
