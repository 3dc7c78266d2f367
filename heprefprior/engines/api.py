"""Posteriors and priors, by whichever route the model allows."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from heprefprior._checks import choice, listed
from heprefprior._notes import report
from heprefprior._types import ALL_METHODS, METHODS, Method
from heprefprior.engines import exact
from heprefprior.engines.options import (
    DEFAULT_MAX_DRAWS,
    DEFAULT_MAX_SECONDS,
    DEFAULT_PRECISION,
    DEFAULT_SEED,
    Options,
)
from heprefprior.engines.provenance import posterior_of
from heprefprior.errors import HepRefPriorError, ImproperPosteriorError, InputError
from heprefprior.model.binned import Model
from heprefprior.model.gamma_bins import GammaBins, gamma_bins
from heprefprior.model.likelihood import Likelihood
from heprefprior.results.posterior import Posterior
from heprefprior.results.prior import Prior, constant
from heprefprior.results.reports import Posteriors
from heprefprior.samplers.protocol import Sampler

_EXACT_ACCURACY = 1e-4


def posterior(
    model: Model | Likelihood,
    method: Method = "method1",
    *,
    sampler: str | Sampler | None = None,
    precision: float = DEFAULT_PRECISION,
    seed: int = DEFAULT_SEED,
    max_draws: int = DEFAULT_MAX_DRAWS,
    max_seconds: float = DEFAULT_MAX_SECONDS,
    progress: bool = True,
) -> Posterior:
    """The posterior of the cross section under Method 1, Method 2 or the flat prior.

    The method "constructive" is for a `Likelihood` to which Jeffreys' rule does not apply, as with
    an endpoint. It takes counting models too.

    Independent gamma priors per bin are integrated exactly. Any other model, or any model if a
    `sampler` is named, is sampled until the 95% limit has the relative Monte Carlo error
    `precision`. If `max_draws` or `max_seconds` comes first, the result says so in a warning and
    in its `diagnostics`.

    Raises:
        ImproperPosteriorError: if this method has no posterior for this model.
    """
    options = Options(sampler, precision, seed, max_draws, max_seconds, progress)
    return _reported(model, [method], options)[method]


def posteriors(
    model: Model | Likelihood,
    methods: Sequence[Method] = METHODS,
    *,
    sampler: str | Sampler | None = None,
    precision: float = DEFAULT_PRECISION,
    seed: int = DEFAULT_SEED,
    max_draws: int = DEFAULT_MAX_DRAWS,
    max_seconds: float = DEFAULT_MAX_SECONDS,
    progress: bool = True,
) -> dict[Method, Posterior]:
    """The posteriors of several methods, by method, from one run.

    Each is the one that `posterior` gives with the same options, but the methods share their draws.

    Args:
        model: a binned model or a `Likelihood`.
        methods: any of "method1", "method2", "flat" and "constructive".
        sampler: a sampler's name, or a sampler. Giving one forces the sampled route.
        precision: the relative Monte Carlo error to reach on each 95% limit.
        seed: of all random numbers.
        max_draws: the budget in draws.
        max_seconds: the budget in time, for all the methods together.
        progress: whether to show a progress bar on a terminal.

    Raises:
        ImproperPosteriorError: if one of the methods has no posterior for this model.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=0, signal=1.0, background=0.0)
        >>> found = hrp.posteriors(model, ["method1", "flat"])
        >>> {method: round(post.upper_limit(), 2) for method, post in found.items()}
        {'method1': 1.92, 'flat': 3.0}
    """
    if (
        isinstance(methods, str)
        or not isinstance(methods, Iterable)
        or not (asked := list(methods))
    ):
        raise InputError(f"methods must be a list of one or more methods; got {methods!r}")
    options = Options(sampler, precision, seed, max_draws, max_seconds, progress)
    return _reported(model, asked, options)


def _reported(
    model: Model | Likelihood, methods: Sequence[Method], options: Options
) -> dict[Method, Posterior]:
    """The posteriors, after their own warnings were issued. The first refusal is raised."""
    found = Posteriors()
    for method, result in solve(model, methods, options).items():
        if isinstance(result, HepRefPriorError):
            raise result
        found[method] = result
    for result in found.values():
        report(result.warnings[len(model.warnings) if isinstance(model, Model) else 0 :])
    return found


def prior(
    model: Model | Likelihood,
    method: Method = "method1",
    *,
    precision: float = DEFAULT_PRECISION,
    seed: int = DEFAULT_SEED,
    max_draws: int = DEFAULT_MAX_DRAWS,
    max_seconds: float = DEFAULT_MAX_SECONDS,
    progress: bool = True,
) -> Prior:
    """The marginal prior of the cross section, up to a constant, as a vectorised function.

    Args:
        model: a `Model`, which needs no data, or a `Likelihood`.
        method: "method1", "method2", "flat" or "constructive".
        precision: the relative error wanted, from a hundredth of the σ that the model is sensitive
            to, up to well past the σ that the data favour. `Prior.error` gives it at any σ.
        seed: of the random numbers, on the sampled route.
        max_draws: the most work to do there, in draws.
        max_seconds: the most time to take there. If a budget ends first, a warning says so, and
            `Prior.converged` is false.
        progress: whether to show a progress bar in a terminal.

    Raises:
        ImproperPosteriorError: if a nuisance parameter has no proper prior to average over.

    Example:
        >>> import heprefprior as hrp
        >>> prior = hrp.prior(hrp.counting(observed=None, signal=1.0, background=1.0))
        >>> round(float(prior(0) / prior(3)), 4)
        2.0
    """
    options = Options(None, precision, seed, max_draws, max_seconds, progress)
    method, bins = choice(method, ALL_METHODS, "method"), exact_bins(model, options)
    if method == "constructive":
        from heprefprior.engines import constructive

        found = constructive.prior(model, options)
        report(found.warnings)
        return found
    _refuse_several(model, "Their joint prior has no marginal, since it is improper in each")
    parameter = model.parameter if isinstance(model, Model) else model._parameter
    if method == "flat":
        return Prior(method, parameter, constant)
    if bins is not None:
        return Prior(method, parameter, exact.prior(bins, method, precision))
    from heprefprior.engines.sampled import route

    function, warnings = route.prior(model, method, options)
    report(warnings)
    return Prior(method, parameter, function, tuple(warnings))


def exact_bins(model: Model | Likelihood, options: Options) -> GammaBins | None:
    """What the exact route works on, or None if the model takes the sampled route."""
    if not isinstance(model, Model | Likelihood):
        raise InputError(
            f"expected a Model or a Likelihood, not {type(model).__name__}; a reader such as "
            "heprefprior.load makes one"
        )
    return gamma_bins(model) if isinstance(model, Model) and options.sampler is None else None


def _refuse_several(model: Model | Likelihood, remedy: str) -> None:
    if isinstance(model, Model) and len(model.parameters) > 1:
        names = listed([parameter.name for parameter in model.parameters])
        raise InputError(f"the model has several parameters of interest, {names}. {remedy}")


def observed_model(model: object, who: str) -> Model:
    """`model`, if it is binned and has data."""
    if not isinstance(model, Model):
        raise InputError(
            f"{who} takes a Model, not a {type(model).__name__}; a reader such as "
            "heprefprior.load makes one"
        )
    if model.blind:
        raise InputError(f"the model is blind, and {who} needs the observed data")
    return model


def solve(
    model: Model | Likelihood, methods: Sequence[Method], options: Options
) -> dict[Method, Posterior | HepRefPriorError]:
    """Each method's posterior, or why it has none. Warnings are kept in the results, not issued."""
    methods = list(dict.fromkeys(choice(method, ALL_METHODS, "method") for method in methods))
    bins = exact_bins(model, options)
    if "constructive" in methods:
        from heprefprior.engines import constructive

        return constructive.beside(partial(solve, model, options=options), model, methods, options)
    _refuse_several(model, "Use `joint_posterior`, whose result has the `marginal` of each")
    if bins is None or isinstance(model, Likelihood):
        from heprefprior.engines.sampled import route  # its imports would slow the exact route

        return route.posteriors(model, methods, options)
    return {method: _exact(model, bins, method) for method in methods}


def _exact(model: Model, bins: GammaBins, method: Method) -> Posterior | HepRefPriorError:
    try:
        result = posterior_of(model, method, exact.density(bins, model.observed, method), bins)
    except ImproperPosteriorError as error:
        return error
    limit, uncertainty = result.upper_limit(), float(result.ppf_error(0.95))
    if uncertainty <= _EXACT_ACCURACY * limit < np.inf:
        return result
    warning = f"{method}: the 95% limit, {limit:g}, has a large numerical error, {uncertainty:.2g}."
    return replace(result, warnings=(*result.warnings, warning))
