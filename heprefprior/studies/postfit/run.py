"""One posterior, with sums over its draws that become the post-fit results."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Unpack

import numpy as np

from heprefprior._checks import choice
from heprefprior._keywords import spelled_out
from heprefprior._notes import NOT_CONVERGED, Note, report
from heprefprior._threads import one_blas_thread
from heprefprior._types import METHODS, Array, Indices, Method
from heprefprior.engines.api import exact_bins, marginals, observed_model
from heprefprior.engines.exact.draws import joint_draws
from heprefprior.engines.options import DEFAULT_PRECISION, Options, RunKeywords
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.results.posterior import Posterior
from heprefprior.results.postfit import (
    DATA_STATISTICS,
    MC_STATISTICS,
    Alone,
    Estimate,
    FitChannel,
    PostFit,
    Process,
)
from heprefprior.results.prediction import PredictionSums, prefit
from heprefprior.studies.groups import acting, chosen_groups, own_groups
from heprefprior.studies.postfit.channels import alone
from heprefprior.studies.postfit.covariances import Covariances
from heprefprior.studies.postfit.goodness import Goodness

# Yields cost more than a draw does. They take the draws that this work allows, or at least these.
_YIELD_WORK, _YIELD_DRAWS = 2**22, 1536
_MEANS_AT_ONCE = 2**20
_UNKNOWN = Estimate(math.nan, math.nan)


@spelled_out()
def postfit(
    model: Model,
    method: Method = "method1",
    *,
    groups: Mapping[str, str | Iterable[str]] | None = None,
    channels_alone: bool = False,
    parameter: str | None = None,
    first: str | None = None,
    **keywords: Unpack[RunKeywords],
) -> PostFit:
    """Compute the posterior with its yields, p-values, impacts, breakdown and correlations.

    Args:
        model: A binned model with data.
        method: "method1", "method2" or "flat".
        groups: Names for the systematics that the breakdown takes together, each with names or
            globs. By default, the model's own groups and then the systematics that are in none.
        channels_alone: Whether to add σ from each channel alone, which takes a rough run for each.
        parameter: Among several parameters of interest, the one that the impacts, the breakdown
            and the channels alone are about. By default it is the model's first.
        first: Among several, the one that Method 1 takes first, as for `joint_posterior`.
        precision: The relative Monte Carlo error to reach on the 95% limit. All the other errors
            fall in proportion to it.

    Raises:
        ImproperPosteriorError: If this method has no posterior for this model.

    Example:
        >>> import heprefprior as hrp
        >>> fit = hrp.postfit(hrp.counting(observed=9, signal=1.0, background=0.0), "flat")
        >>> fit.total.mean.round(3), (fit.total.std**2).round(3)
        (array([10.]), array([10.]))
    """
    model, method = observed_model(model, "postfit"), choice(method, METHODS, "method")
    options = Options(**keywords)
    known = tuple(own.name for own in model.parameters)
    name = choice(known[0] if parameter is None else parameter, known, "parameter")
    if first is not None and not known[1:]:
        raise InputError(
            f"first orders several parameters of interest; the model has only {name!r}"
        )
    first = model._first_for(method, first)
    sums = _Sums(model, _groups(model, groups), options, known.index(name))
    with one_blas_thread():
        bins = exact_bins(model, options)
        posteriors, joint = marginals(model, method, options, first, sums if bins is None else None)
        posterior = posteriors[name]
        if bins is not None:  # the exact route has made no draws yet
            sums.share = 1.0
            for batch in joint_draws(model, bins, posterior, sums.rng, sums.effort):
                sums.add(*batch)
        impacts, (rest, shares) = sums.covariances.impacts(), sums.covariances.shares()
    singles: list[Alone | None] = [None] * len(model.channels)
    warnings = posterior.warnings
    if channels_alone:
        singles[:], further = alone(model, posteriors, name, first, options)
        warnings += further

    overall, *p_values = sums.goodness.p_values()
    channels = (
        FitChannel(c.name, np.array(c.observed), c.edges, c.axis_label, c.bin_labels, c.axes, p, a)
        for c, p, a in zip(model.channels, p_values, singles, strict=True)
    )
    samples = [sample for channel in model.channels for sample in channel.samples]
    names, correlation, correlation_error = sums.covariances.correlation(impacts)
    processes = {s.name: Process(s.name, s.role, s.label, len(s.scaling) > 1) for s in samples}
    fit = PostFit(
        posterior,
        tuple(channels),
        tuple(processes.values()),
        prefit(model, options.seed),
        sums.yields.prediction(),
        overall.value,
        overall.error,
        impacts,
        {DATA_STATISTICS: rest, **dict(sorted(shares.items(), key=lambda s: -s[1].value))},
        (name, *(other for other in known if other != name), *names),
        correlation,
        correlation_error,
        warnings,
        model.inputs,
        joint,
    )
    fit = _without_undefined(fit, posteriors)
    report(fit.warnings[len(model.warnings) :])
    return fit


class _Sums:
    """Sums over the draws of a run, which it gets as an `Observer`."""

    def __init__(
        self, model: Model, groups: Mapping[str, set[str]], options: Options, chosen: int
    ) -> None:
        self.rng, self._bins = np.random.default_rng([options.seed, 6]), model.size
        self.yields, self.goodness = PredictionSums(model), Goodness(model, self.rng)
        self.covariances = Covariances(model, groups, chosen)
        self._others = len(model._other_parameters)
        self.effort = (DEFAULT_PRECISION / options.precision) ** 2
        self.share = 0.0
        """Of the draws, that the yields take."""

    def add(self, values: Array, nuisances: Array, weights: Array, units: Indices) -> None:
        if self._others:  # they come as the leading nuisance parameters
            others, nuisances = np.split(nuisances, [self._others])
            values = np.vstack([values, others])
        self.covariances.add(values, nuisances, weights, units)
        wanted = max(
            self.effort * _YIELD_WORK / self.yields.work, max(self.effort, 1) * _YIELD_DRAWS
        )
        self.share = self.share or wanted / weights.size
        kept = np.flatnonzero(self.rng.random(weights.size) < self.share)
        for part in np.array_split(kept, 1 + kept.size * self._bins // _MEANS_AT_ONCE):
            if part.size:
                given = weights[part], units[part]
                means = self.yields.add(values[..., part], nuisances[:, part], *given)
                self.goodness.add(means, *given)


def _groups(model: Model, given: object) -> dict[str, set[str]]:
    nuisances, yields = acting(model), model._yields
    groups = own_groups(nuisances) if given is None else chosen_groups(given, nuisances)
    taken = (DATA_STATISTICS, MC_STATISTICS)
    groups = {f"{name} (group)" if name in taken else name: own for name, own in groups.items()}
    per_bin = {n.name for n in nuisances if n.mc_stat} | set(yields.names[yields.named :])
    return ({MC_STATISTICS: per_bin} if per_bin else {}) | groups


def _without_undefined(fit: PostFit, posteriors: Mapping[str, Posterior]) -> PostFit:
    """Without the numbers that do not exist, and with a warning that says so."""
    if not (fit.impacts or fit.joint):
        return fit
    for name in (name for name, own in posteriors.items() if not math.isfinite(own.std())):
        correlation, error = fit.correlation.copy(), fit.correlation_error.copy()
        row = fit.names.index(name)
        others = np.arange(len(fit.names)) != row
        for matrix in (correlation, error):
            matrix[row, others] = matrix[others, row] = np.nan
        lost = "correlations" if row else "impacts, breakdown and correlations"
        note = Note(
            "no-variance",
            f"The tail of the posterior is so heavy that {name} has no variance",
            treatment=f"Its {lost} are left out. The yields hold",
        )
        fit = replace(
            fit, correlation=correlation, correlation_error=error, warnings=(*fit.warnings, note)
        )
    if not math.isfinite(fit.posterior.std()):
        return replace(
            fit,
            impacts=dict.fromkeys(fit.impacts, _UNKNOWN),
            breakdown=dict.fromkeys(fit.breakdown, _UNKNOWN),
        )
    if lacking := [repr(name) for name, s in fit.breakdown.items() if math.isnan(s.value)]:
        problem = "NOT CONVERGED: there are too few draws for these shares of the variance"
        note = Note(NOT_CONVERGED, problem, lacking, "Ask for a smaller precision")
        return replace(fit, warnings=(*fit.warnings, note))
    return fit
