"""Which plots go with a result: their file names, and their captions in a report."""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

import heprefprior as hrp
from heprefprior._notes import all_converged
from heprefprior._types import Method
from heprefprior.cli.job import Job
from heprefprior.cli.options import Request
from heprefprior.cli.output import Plot
from heprefprior.errors import HepRefPriorError
from heprefprior.model.binned import Model
from heprefprior.model.compiled.coordinates import JointPrior
from heprefprior.results.histogram import bulk
from heprefprior.results.joint import JointPosterior
from heprefprior.results.postfit import PostFit
from heprefprior.results.robustness import Robustness
from heprefprior.results.scan import Scan
from heprefprior.results.tables import METHOD_NAMES
from heprefprior.writers.schema import safe_names

MAX_CHANNEL_PLOTS = 12
"""With more channels, only the plot of them all is drawn."""
MAX_CONTOUR_PLOTS = 6
"""With more pairs of parameters, only the corner plot shows them."""


def posterior_plots(request: Request, posteriors: dict[Method, Any]) -> list[Plot]:
    """The posteriors of all methods together, and the pulls of the first."""
    upper = request.kind == "central" and request.interval_cl == Request.interval_cl
    shaded = {"cl": request.cl} if upper else {"cl": request.interval_cl, "kind": request.kind}
    plots = [Plot("posterior", "posterior", posteriors, "The posterior.", "xy", shaded)]
    first = next(iter(posteriors.values()))
    if isinstance(first, JointPosterior):
        plots = joint_plots(posteriors)
        for name, safe in zip(first.names, safe_names(first.names), strict=True):
            own = {method: joint.marginal(name) for method, joint in posteriors.items()}
            caption = f"The posterior of {name}, with the other parameters integrated out."
            axes = "y" if first.marginal(name).parameter.signed else "xy"
            plots.append(Plot(f"posterior-{safe}", "posterior", own, caption, axes, shaded))
    if first.pulls:
        caption = f"The nuisance parameters beside their priors ({METHOD_NAMES[first.method]})."
        plots.append(Plot("pulls", "pulls", first, caption))
    return plots


def prior_plots(
    job: Job, model: Model, posteriors: dict[Method, Any], say: Callable[[str], None]
) -> list[Plot]:
    """A plot of the priors that can be had, if any can. `say` is told of the others."""
    if len(model.parameters) > 1:
        say("There is no plot of the priors, which are functions of several parameters.")
        return []
    arguments = dict(job.sampling)
    arguments.pop("sampler", None)  # a prior is averaged over direct draws
    priors = []
    for method in posteriors:
        try:
            found = hrp.prior(model, method, **arguments)
            problems = [note for note in found.warnings if not all_converged([note])]
        except HepRefPriorError as error:
            problems = [str(error)]
        if problems:
            say(f"The plot of the priors leaves out {method}: {' '.join(problems)}")
        else:
            priors.append(found)
    if not priors:
        return []
    stop = min(bulk([found._density])[1] for found in posteriors.values())
    start = stop / 1000 if job.destination.options.log_x else 0.0
    if model.parameter.signed:
        start, stop = bulk([found._density for found in posteriors.values()])
    caption = "The prior of the parameter of interest, up to a constant."
    return [Plot("prior", "prior", priors, caption, "xy", {"x_range": (start, stop)})]


def joint_plots(joints: Mapping[Any, JointPosterior]) -> list[Plot]:
    """The contours of each pair of parameters, and the corner plot."""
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


def template_plots(model: Model, fit: PostFit | None = None) -> list[Plot]:
    """All the channels side by side, each on its own, and the projections of those with axes."""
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


def fit_plots(fit: PostFit) -> list[Plot]:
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


def scan_plots(scan: Scan, labels: Mapping[str, str]) -> dict[str, Plot]:
    """By the endings of their names. A grid in two coordinates has a plot of its plane too."""
    from heprefprior.plot._scan import plane_axes  # which loads matplotlib

    if not plane_axes(scan):
        return {"": Plot("scan", "scan", scan, axes="xy", options=labels)}
    plane = Plot("scan", "scan", scan, options={"kind": "plane", **labels})
    return {"": Plot("scan", "scan", scan, axes="y"), "-plane": plane}


def robustness_plots(study: Robustness) -> list[Plot]:
    """One for each parameter of interest."""
    names = [parameter.name for parameter in study.parameters]
    files = [f"robustness-{safe}" for safe in safe_names(names)] if names[1:] else ["robustness"]
    return [
        Plot(file, "robustness", study, options={"parameter": name})
        for name, file in zip(names, files, strict=True)
    ]


def variation_plots(model: Model) -> list[Plot]:
    """One for each systematic with a prior, starting with the one that moves the yields most.

    The measure is Σ (shift)²/yield over the bins, at one standard deviation up and down. It
    reads no data.
    """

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
