"""Which plots go with a result: their file names, and their captions in a report."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from heprefprior.model.binned import Model
    from heprefprior.results.joint import JointPosterior
    from heprefprior.results.postfit import PostFit
    from heprefprior.results.robustness import Robustness

MAX_CHANNEL_PLOTS = 12
"""With more channels, only the plot of them all is drawn."""
MAX_CONTOUR_PLOTS = 6
"""With more pairs of parameters, only the corner plot shows them."""


@dataclass(frozen=True)
class Plot:
    name: str
    """Of its file, without the suffix."""
    function: str
    """In `heprefprior.plot`."""
    subject: object
    caption: str = ""
    axes: str = ""
    """Those that --log-x and --log-y set."""
    options: Mapping[str, Any] = field(default_factory=dict)


def joint_plots(joints: Mapping[Any, "JointPosterior"]) -> list[Plot]:
    """The contours of each pair of parameters, and the corner plot."""
    from heprefprior.writers.files import safe_names

    names = next(iter(joints.values())).names
    pairs, safe = list(combinations(names, 2)), dict(zip(names, safe_names(names), strict=True))
    plots = [
        Plot(
            "contours" if len(pairs) == 1 else f"contours-{safe[x]}-{safe[y]}",
            "contours",
            joints,
            f"The highest-density regions of {x} and {y}.",
            options={"parameters": (x, y)},
        )
        for x, y in pairs
        if len(pairs) <= MAX_CONTOUR_PLOTS
    ]
    caption = "The posterior of each parameter of interest, and the regions of each pair."
    return [*plots, Plot("corner", "corner", joints, caption)]


def template_plots(model: "Model", fit: "PostFit | None" = None) -> list[Plot]:
    """All the channels side by side, each on its own, and the projections of those with axes."""
    from heprefprior.writers.files import safe_names

    stem, when = ("templates", "before") if fit is None else ("postfit", "after")
    subject, caption = fit or model, f"The yields {when} the fit"
    plots = [Plot(stem, "templates", subject, f"{caption}.", "y")]
    names = [channel.name for channel in model.channels]
    if len(names) > MAX_CHANNEL_PLOTS:
        return plots
    for channel, safe in zip(model.channels, safe_names(names), strict=True):
        text, own = f"{caption}, in channel {channel.name}", {"channel": channel.name}
        if 1 < len(names) < model.size:
            plots.append(Plot(f"{stem}-{safe}", "templates", subject, f"{text}.", "y", own))
        for number in range(len(channel.axes)):
            name, projected = f"{stem}-{safe}-axis{number}", f"{text}, projected on axis {number}."
            options = own | {"projection": number}
            plots.append(Plot(name, "templates", subject, projected, "y", options))
    return plots


def fit_plots(fit: "PostFit") -> list[Plot]:
    """Those besides the templates that have something to show."""
    alone = any(channel.alone for channel in fit.channels)
    plots = (
        ("yields", len(fit.channels) > 1, "The yield of each channel after the fit."),
        ("impacts", fit.impacts, "The nuisance parameters with the largest impacts."),
        ("breakdown", fit.breakdown, "Each source's share of the uncertainty."),
        ("correlation", len(fit.names) > 1, "The posterior correlations."),
        ("channels", alone, "The result from each channel alone, and from all together."),
    )
    return [Plot(name, name, fit, caption) for name, applies, caption in plots if applies]


def robustness_plots(study: "Robustness") -> list[Plot]:
    """One for each parameter of interest."""
    from heprefprior.writers.files import safe_names

    names = [parameter.name for parameter in study.parameters]
    files = [f"robustness-{safe}" for safe in safe_names(names)] if names[1:] else ["robustness"]
    return [
        Plot(file, "robustness", study, options={"parameter": name})
        for name, file in zip(names, files, strict=True)
    ]


def variation_plots(model: "Model") -> list[Plot]:
    """One for each systematic with a prior, starting with the one that moves the yields most.

    The measure is Σ (shift)²/yield over the bins, at one standard deviation up and down. It
    reads no data.
    """
    import numpy as np
    from scipy import special

    from heprefprior.model.compiled.coordinates import JointPrior
    from heprefprior.writers.files import safe_names

    yields, reference = model._yields, model._reference
    rows = [r for r, n in enumerate(yields.layout.named) if n.prior and not n.mc_stat]
    if not rows:
        return []
    named = [yields.layout.named[row] for row in rows]
    levels = np.array(special.ndtr([-1.0, 1.0]), dtype=np.float64)
    nominal = yields.rates(yields.centre[:, None]).expected(reference)
    sizes = []
    for row, ends in zip(rows, JointPrior(named).quantiles(levels), strict=True):
        points = np.tile(yields.centre[:, None], 2)
        points[row] = ends
        shifts = yields.rates(points).expected(reference) - nominal
        sizes.append(np.sum(shifts**2 / np.where(nominal > 0, nominal, 1)))
    names = [named[index].name for index in np.argsort(np.negative(sizes), kind="stable")]
    return [
        Plot(
            f"variations-{safe}",
            "variations",
            model,
            f"The yields with {name} moved up and down.",
            options={"systematic": name},
        )
        for name, safe in zip(names, safe_names(names), strict=True)
    ]
