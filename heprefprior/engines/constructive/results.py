"""The constructive prior as a `Prior`, and its product with the likelihood as a `Posterior`.

The posterior has one dimension, so it is integrated on a grid, which follows any jump.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from heprefprior._checks import listed
from heprefprior._notes import NOT_CONVERGED, Note
from heprefprior._spline import Spline
from heprefprior._types import Array, Method
from heprefprior.engines.constructive.experiments import (
    BATCHES,
    NUISANCE_POINTS,
    CountingExperiment,
    Experiment,
    SimulatedExperiment,
)
from heprefprior.engines.constructive.limit import Curve, Errors, settle
from heprefprior.engines.options import Options
from heprefprior.engines.provenance import posterior_of
from heprefprior.engines.sampled.budget import Clock, budget
from heprefprior.errors import HepRefPriorError, ImproperPosteriorError, InputError
from heprefprior.model.binned import Model
from heprefprior.model.gamma_bins import gamma_bins
from heprefprior.model.likelihood import Likelihood
from heprefprior.results.density import Density
from heprefprior.results.posterior import Posterior
from heprefprior.results.prior import Prior, PriorTable
from heprefprior.results.sampling import Diagnostics

_Solved: TypeAlias = dict[Method, Posterior | HepRefPriorError]

_DEPTH = 50.0  # how far below its maximum the posterior is followed, in e-folds
_END = 1e12  # e-folds over 1% of the table: how steeply the posterior drops at an endpoint
_MISSED, _MOST_MASS = 1e-8, 3e-3  # the probability that one interval may miss, and may hold
_MOST_NODES, _FINEST = 20_000, 1e-12
_UNKNOWN = 0.2  # a relative error of the averaged likelihood at which its table ends
_LEVELS = np.array([0.05, 0.16, 0.5, 0.84, 0.95])
_MARGIN = 1.05  # on the error of the limit, which the final table gives a little differently
_OUTSIDE = 1e-4  # the probability in each tail of the posterior for which the prior is extrapolated
_HIGHEST = 1e3  # σ over the likelihood's scale, above which it always is
_POWER_DOUBT = 0.1  # by which a prior's power of σ may change beyond the largest σ simulated


def _experiment(model: Model | Likelihood, options: Options) -> Experiment:
    if options.sampler is not None:
        raise InputError("the constructive method integrates on a grid, and takes no sampler")
    if isinstance(model, Likelihood):
        return SimulatedExperiment(model, options.seed, options.precision)
    if (bins := gamma_bins(model)) is not None:
        return CountingExperiment(model, bins)
    if not model._linear:
        raise InputError(
            "the constructive prior is for one parameter of interest that runs from zero upward, "
            "and this model has a coupling or several parameters: "
            f"{listed([parameter.name for parameter in model.parameters])}. Use method1 or method2"
        )
    raise InputError(
        "the constructive prior of a binned model needs independent gamma priors in each bin and "
        "no systematics, or else every replica would need a fit of its own. Use method2, which is "
        "its limit for any binned model"
    )


def _lowest(experiment: Experiment) -> float:
    return experiment.width * (1e-5 if experiment.smooth else 1e-3)


def prior(model: Model | Likelihood, options: Options) -> Prior:
    """With the relative error `precision` from a hundredth of the likelihood's width upward."""
    with np.errstate(all="ignore"):
        clock, experiment = Clock(options.max_seconds), _experiment(model, options)
        span = np.log(np.geomspace(experiment.width / 100, 4 * experiment.scale, 12))

        def scaled(curve: Curve, y: Array) -> tuple[Array, Errors]:
            """To a geometric mean of 1 over the span."""
            logs, errors = curve(np.append(y, span))
            logs, *modes = (a[: y.size] - a[y.size :].mean(axis=0) for a in (logs, *errors))
            return logs, Errors(*modes)

        # A user's simulator may be slow, or fail, far beyond the data.
        reach = _HIGHEST if isinstance(experiment, CountingExperiment) else 16
        ends = _lowest(experiment), reach * experiment.scale
        found = settle(experiment, *ends, lambda curve: scaled(curve, span)[1], options, clock)
        nodes, outer = found.curve.nodes, np.geomspace(1, 61, 200)[1:] - 1
        inner = np.interp(np.arange(64 * nodes.size - 63) / 64, np.arange(nodes.size), nodes)
        y = np.concatenate([nodes[0] - outer[::-1], inner, nodes[-1] + outer])
        logs, errors = scaled(found.curve, y)
    unseen = _POWER_DOUBT * np.maximum(y - nodes[-1], 0)
    table = PriorTable(y, logs, np.linalg.norm(np.column_stack([*errors, unseen]), axis=1))
    return Prior(
        "constructive",
        experiment.parameter,
        table,
        found.warnings,
        replicas=found.curve.replicas,
        remainder=found.remainder,
    )


class _Observed(NamedTuple):
    """The likelihood of the observed data at rising y = ln σ."""

    y: Array
    log_likelihood: Array
    noise: Array
    """Independent one-standard-error changes of it, (nodes, modes), from the nuisance average."""
    missed: Array
    """The relative error of a spline through it, beside each node."""
    abrupt: tuple[bool, bool]
    """Whether it drops to zero at the table's lower end, and at its upper end."""


def _mean(batches: Array) -> Array:
    return np.asarray(special.logsumexp(batches, axis=0) - np.log(len(batches)))


def _rough_prior(y: Array, scale: float) -> Array:
    """As a density in y. It has the powers of a count's prior at both ends."""
    return np.asarray((y - np.logaddexp(y, np.log(scale))) / 2)


def _masses(y: Array, logs: Array) -> Array:
    """The probability around each node, of a density in y."""
    return np.asarray(special.softmax(logs + np.log(np.gradient(y))))


def _tabulate(evaluate: Callable[[Array], Array], y: Array, scale: float) -> _Observed:
    """`evaluate` gives ln L at y, (batches, y), and the given y miss none of its peaks."""
    heights = _mean(evaluate(y))
    top = int(np.argmax(heights + _rough_prior(y, scale)))
    peak, level = y[top], heights[top] + _rough_prior(y[top], scale) - _DEPTH

    def floor(y: Array) -> Array:
        """What ln L is negligible below, even for the second moment."""
        return np.asarray(level - _rough_prior(y, scale) - 2 * np.maximum(y - peak, 0))

    kept, ends, abrupt = np.flatnonzero(heights > floor(y)), [], []
    for last, beyond in ((kept[0], kept[0] - 1), (kept[-1], kept[-1] + 1)):
        inner, outer = y[last], y[np.clip(beyond, 0, y.size - 1)]
        height = floor(inner)
        while abs(outer - inner) > 2 * np.spacing(1 + abs(inner)):
            between = np.linspace(inner, outer, 9)
            found = _mean(evaluate(between))
            at = int(np.flatnonzero(found[:-1] > floor(between[:-1])).max(initial=0))
            inner, outer, height = between[at], between[at + 1], found[at]
        ends.append(inner)
        abrupt.append(bool(height > floor(inner) + 1))

    y = np.union1d(np.linspace(ends[0], ends[1], 65), y[kept])
    y = y[np.append(np.diff(y) > _FINEST, True)]
    y[0] = ends[0]
    batches = evaluate(y)
    pending = np.full((len(batches), y.size - 1), np.nan)  # ln L midway, where that is known
    while True:
        middles, new = (y[1:] + y[:-1]) / 2, np.isnan(pending[0])
        pending[:, new] = evaluate(middles[new])
        heights, true = (
            np.maximum(_mean(b), floor(at)) for b, at in ((batches, y), (pending, middles))
        )
        fitted, rough = Spline(y, heights)(middles), _rough_prior(middles, scale)
        missed = -np.expm1(-np.abs(fitted - true))
        highest = np.max([heights[1:], heights[:-1], true, fitted], axis=0)
        mass = np.diff(y) * np.exp(highest + rough - (true + rough).max())
        mass /= np.diff(y) @ np.exp(true + rough - (true + rough).max())
        split = ((mass * missed > _MISSED) | (mass > _MOST_MASS)) & (np.diff(y) > _FINEST)
        # A spline overshoots where neighbouring intervals differ much in length.
        steps = np.diff(y) / (1 + split)
        beside = np.minimum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
        split |= (np.diff(y) > 4.5 * beside) & (missed > 1e-3)
        if not split.any() or y.size > _MOST_NODES:
            break
        places = np.flatnonzero(split) + 1
        y, batches = (
            np.insert(y, places, middles[split]),
            np.insert(batches, places, pending[:, split], 1),
        )
        pending[:, split] = np.nan
        pending = np.insert(pending, places, np.nan, axis=1)

    noise = (np.exp(batches - heights) - np.exp(_mean(batches) - heights)).T
    noise /= np.sqrt(max(len(batches) * (len(batches) - 1), 1))
    # Far out, the average over nuisance parameters rests on a few points, and falls too fast.
    above = np.cumsum(_masses(y, heights + _rough_prior(y, scale))[::-1])[::-1]
    lost = np.flatnonzero((np.linalg.norm(noise, axis=1) > _UNKNOWN) & (above < _OUTSIDE))
    part = slice(lost.min(initial=y.size))
    missed = np.append(missed, missed[-1])
    return _Observed(
        y[part], heights[part], noise[part], missed[part], (abrupt[0], abrupt[1] and not lost.size)
    )


def _cdf_changes(mass: Array, modes: Array) -> Array:
    """From changes of the log density, (nodes, modes), to those of the cdf."""
    changes = mass[:, None] * (modes - mass @ modes)
    below, above = np.cumsum(changes, axis=0), np.cumsum(changes[::-1], axis=0)[::-1]
    return np.where(np.cumsum(mass)[:, None] < 0.5, below - changes / 2, changes / 2 - above)


def _effects(y: Array, logs: Array, modes: Array) -> Array:
    """The changes of the cdf at four quantiles, and the relative one of the limit, (5, modes)."""
    mass = _masses(y, logs)
    cdf = np.cumsum(mass)
    changes = _cdf_changes(mass, modes)[np.minimum(np.searchsorted(cdf, _LEVELS), y.size - 1)]
    changes[-1] *= np.diff(np.interp(_LEVELS[-1] + np.array([-0.005, 0.005]), cdf, y)) / 0.01
    changes[-1] *= _MARGIN
    return np.asarray(changes)


def _observed(
    experiment: Experiment, y: Array, precision: float, clock: Clock
) -> tuple[_Observed, list[Note]]:
    """With enough points in the average over the nuisance parameters; or else with a warning."""
    for points in NUISANCE_POINTS:
        found = _tabulate(partial(experiment.observed, points, clock), y, experiment.scale)
        logs = found.log_likelihood + _rough_prior(found.y, experiment.scale)
        known = _masses(found.y, logs) @ np.linalg.norm(found.noise, axis=1) < _UNKNOWN
        errors = np.linalg.norm(_effects(found.y, logs, found.noise), axis=1)
        if known and errors.max() < precision / 3:
            break
    problem = "NOT CONVERGED: the data constrain the nuisance parameters too tightly to average"
    remedy = "Pass the marginalised likelihood instead"
    return found, [] if known else [Note(NOT_CONVERGED, problem + " them", treatment=remedy)]


def _density(observed: _Observed, curve: Curve, decay: float) -> Density:
    """For a likelihood that falls like σ^(−decay)."""
    y, (log_prior, errors) = observed.y, curve(observed.y)
    logs = observed.log_likelihood + log_prior + y
    near = np.minimum((y[-1] - y[0]) / 100, 1.0)
    inner = np.interp([y[0] + near, y[-1] - near], y, logs)
    lower, upper = np.where(
        observed.abrupt, _END / near, np.round((inner - logs[[0, -1]]) / near, 3)
    )
    tail_index = np.inf if observed.abrupt[1] else round(decay - curve.powers()[1] - 1, 4)
    if lower <= 0 or tail_index <= 0:
        end = "near zero" if lower <= 0 else "at large values"
        raise ImproperPosteriorError(
            f"the posterior is improper: {end}, the likelihood does not fall enough to make up "
            "for the constructive prior"
        )
    upper = tail_index if tail_index < np.inf else max(upper, 3.0)
    mass, modes = _masses(y, logs), np.hstack([*errors, observed.noise])
    table = Density(y, logs - logs.max(), np.zeros_like(y), float(lower), float(upper), tail_index)
    below, above = table.cdf(np.exp(y)), table.sf(np.exp(y))
    doubt = mass * observed.missed
    grid = above * np.cumsum(doubt) + below * np.cumsum(doubt[::-1])[::-1]
    grid += mass / np.gradient(y) * 16 * np.spacing(1 + np.abs(y))
    error = np.hypot(np.linalg.norm(_cdf_changes(mass, modes), axis=1), grid)
    return replace(table, cdf_error=np.minimum(error, np.minimum(below, above)))


def _posterior(model: Model | Likelihood, options: Options, clock: Clock) -> Posterior:
    """With the relative error `precision` on the 95% limit."""
    with np.errstate(all="ignore"):
        experiment = _experiment(model, options)
        landmarks, decay = experiment.landmarks()
        with budget(options, clock):
            observed, doubts = _observed(experiment, landmarks, options.precision, clock)
        y, scale = observed.y, experiment.scale

        def effects(curve: Curve) -> Errors:
            log_prior, errors = curve(y)
            errors = errors._replace(noise=np.hstack([errors.noise, observed.noise]))
            return Errors(
                *(_effects(y, observed.log_likelihood + log_prior + y, e) for e in errors)
            )

        cdf = np.cumsum(_masses(y, observed.log_likelihood + _rough_prior(y, scale)))
        low, high = np.exp(np.interp([_OUTSIDE, 1 - _OUTSIDE], cdf, y))
        high = min(1.5 * high, _HIGHEST * scale) * (1 if experiment.smooth else 4)
        found = settle(
            experiment, max(low / 1.5, _lowest(experiment)), high, effects, options, clock
        )
        density = _density(observed, found.curve, decay)
    levels = np.array([0.5, _LEVELS[-1]])
    quantiles, errors = density.ppf(levels), density.ppf_error(levels)
    warnings = [note.prefixed("constructive") for note in (*doubts, *found.warnings)]
    diagnostics = Diagnostics(
        sampler="none",
        seed=options.seed,
        draws=experiment.draws,
        chains=BATCHES,
        effective_sample_size=float(0.25 / max(errors[0] * density.pdf(quantiles)[0], 1e-9) ** 2),
        r_hat=1.0,
        divergences=0,
        precision=float(errors[1] / quantiles[1]),
        requested_precision=options.precision,
        converged=not warnings,
        replicas=found.curve.replicas,
        remainder=found.remainder,
    )
    bins = gamma_bins(model) if isinstance(model, Model) else None
    plain = posterior_of(model, "constructive", density, bins)
    return replace(plain, warnings=(*plain.warnings, *warnings), diagnostics=diagnostics)


def beside(
    solve: Callable[[Sequence[Method]], _Solved],
    model: Model | Likelihood,
    methods: Sequence[Method],
    options: Options,
) -> _Solved:
    """The constructive posterior or why there is none, and the other methods' from `solve`.

    All of them share `max_seconds`.
    """
    clock, others = Clock(options.max_seconds), [m for m in methods if m != "constructive"]
    found = solve(others) if others else {}
    try:
        found["constructive"] = _posterior(model, options, clock)
    except HepRefPriorError as error:
        found["constructive"] = error
    return {method: found[method] for method in methods}
