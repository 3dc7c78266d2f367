"""Posteriors and priors, by whichever route the model allows.

The sampled and the constructive engines are imported where they are first needed, because their
libraries would slow the start of the exact route.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Unpack

import numpy as np

from heprefprior._checks import choice, listed
from heprefprior._keywords import spelled_out
from heprefprior._notes import report
from heprefprior._types import ALL_METHODS, METHODS, Method
from heprefprior.engines import exact
from heprefprior.engines.options import BudgetKeywords, Options, RunKeywords
from heprefprior.engines.provenance import accepted, posterior_of
from heprefprior.errors import HepRefPriorError, ImproperPosteriorError, InputError
from heprefprior.model.binned import Model
from heprefprior.model.gamma_bins import GammaBins, gamma_bins
from heprefprior.model.likelihood import Likelihood
from heprefprior.results.joint import JointPosterior
from heprefprior.results.posterior import Posterior, Posteriors
from heprefprior.results.prior import Prior, constant

if TYPE_CHECKING:
    from heprefprior.engines.sampled.chain.problem import Observer, SimulatedPrior

_EXACT_ACCURACY = 1e-4


@spelled_out()
def posterior(
    model: Model | Likelihood,
    method: Method = "method1",
    **keywords: Unpack[RunKeywords],
) -> Posterior:
    """Compute the posterior of the cross section under Method 1, Method 2 or the flat prior.

    A model with independent gamma priors per bin is integrated exactly. Any other model is sampled
    until the 95% limit has the relative Monte Carlo error `precision`. The result's `route` says
    which was done, and its `diagnostics` how the sampling went.

    Args:
        model: A binned model with data, or a `Likelihood`.
        method: The prior of the cross section: "method1", "method2", "flat" or "constructive".
            The last is for a `Likelihood` to which Jeffreys' rule does not apply, as with an
            endpoint. It takes counting models too.

    Raises:
        ImproperPosteriorError: If this method has no posterior for this model.

    Example:
        With no event and no background, Method 1 excludes more than 1.92 signal events.

        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=0, signal=1.0, background=0.0)
        >>> post = hrp.posterior(model)
        >>> round(post.upper_limit(), 2), post.route
        (1.92, 'exact')
    """
    return _reported(model, [method], Options(**keywords))[method]


@spelled_out()
def posteriors(
    model: Model | Likelihood,
    methods: Sequence[Method] = METHODS,
    **keywords: Unpack[RunKeywords],
) -> dict[Method, Posterior]:
    """Compute the posteriors of several methods in one run, and return them by method.

    Each is the one that `posterior` gives with the same options, but the methods share their draws.

    Args:
        model: A binned model with data, or a `Likelihood`.
        methods: Any of "method1", "method2", "flat" and "constructive".
        max_seconds: The most time that all the methods together may take.

    Raises:
        ImproperPosteriorError: If one of the methods has no posterior for this model.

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
    return _reported(model, asked, Options(**keywords))


@spelled_out()
def prior(
    model: Model | Likelihood,
    method: Method = "method1",
    **keywords: Unpack[BudgetKeywords],
) -> Prior:
    """Compute the marginal prior of the cross section, as a function that takes arrays.

    It is improper, so only its shape has a meaning.

    Args:
        model: A `Model`, which needs no data, or a `Likelihood`.
        method: "method1", "method2", "flat" or "constructive".
        precision: The relative error wanted, from a hundredth of the σ that the model is sensitive
            to, up to well past the σ that the data favour. `Prior.error` gives it at any σ.
        max_seconds: The most time to take. If either budget ends first, a warning says so, and
            `Prior.converged` is false.

    Raises:
        ImproperPosteriorError: If a nuisance parameter has no proper prior to average over.

    Example:
        >>> import heprefprior as hrp
        >>> prior = hrp.prior(hrp.counting(observed=None, signal=1.0, background=1.0))
        >>> round(float(prior(0) / prior(3)), 4)
        2.0
    """
    options = Options(**keywords)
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
        return Prior(method, parameter, exact.prior(bins, method, options.precision))
    from heprefprior.engines.sampled import marginal_prior

    function, warnings = marginal_prior.prior(model, method, options)
    report(warnings)
    return Prior(method, parameter, function, tuple(warnings))


@spelled_out()
def joint_posterior(
    model: Model,
    method: Method = "method1",
    *,
    first: str | None = None,
    **keywords: Unpack[RunKeywords],
) -> JointPosterior:
    """Compute the joint posterior of a model's parameters of interest.

    It is sampled until the limit of every parameter has reached `precision`.

    Args:
        model: A binned model with data, and up to ten parameters of interest.
        method: "method1", "flat" or, for up to three parameters, "method2".
        first: For Method 1, the parameter of most interest. By default it is that of the analysis
            file, if any. With none, the prior is the root of the determinant of the information.

    Raises:
        ImproperPosteriorError: If the data cannot tell the parameters apart, or this method has no
            posterior for this model.

    Example:
        >>> import heprefprior as hrp
        >>> scaling = {"schan": "r_s", "tchan": "r_t"}
        >>> model = hrp.load("examples/datacard_two_signals.txt", scaling=scaling)
        >>> joint = hrp.joint_posterior(model, first="r_s", precision=0.05)
        >>> round(joint.marginal("r_s").median()), bool(joint.correlation[0, 1] < 0)
        (2, True)
    """
    options = Options(**keywords)
    first = observed_model(model, "joint_posterior")._first_for(method, first)
    joint = solve_joint(model, method, options, first)
    report(joint.warnings[len(model.warnings) :])
    return joint


def _reported(
    model: Model | Likelihood, methods: Sequence[Method], options: Options
) -> dict[Method, Posterior]:
    """The posteriors, after their own warnings were issued. The first refusal is raised."""
    found = Posteriors({m: accepted(own) for m, own in solve(model, methods, options).items()})
    for result in found.values():
        report(result.warnings[len(model.warnings) if isinstance(model, Model) else 0 :])
    return found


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


def binned_model(model: object, who: str) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"{who} takes a Model, not a {type(model).__name__}; a reader such as "
            "heprefprior.load makes a binned Model"
        )
    return model


def observed_model(model: object, who: str) -> Model:
    """`model`, if it is binned and has data."""
    model = binned_model(model, who)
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
        from heprefprior.engines.sampled import route

        return route.posteriors(model, methods, options)
    return {method: _exact(model, bins, method) for method in methods}


def solve_one(
    model: Model,
    method: Method,
    options: Options,
    information: "SimulatedPrior | None" = None,
    observer: "Observer | None" = None,
) -> Posterior:
    """One method's posterior, with its warnings kept and not issued. A refusal is raised.

    Either of `information`, Method 2's prior if that is known already, and `observer`, which gets
    the draws, needs the sampled route.
    """
    if information is None and observer is None:
        return accepted(solve(model, [method], options)[method])
    from heprefprior.engines.sampled import route

    return accepted(route.posteriors(model, [method], options, information, observer)[method])


def solve_joint(
    model: Model,
    method: Method,
    options: Options,
    first: str | None = None,
    observer: "Observer | None" = None,
) -> JointPosterior:
    """`joint_posterior`, with its warnings kept in the result and not issued."""
    from heprefprior.engines.sampled import route

    model, method = observed_model(model, "joint_posterior"), choice(method, METHODS, "method")
    if first is not None:
        choice(first, tuple(parameter.name for parameter in model.parameters), "first")
        if method != "method1":
            raise InputError(f"only Method 1 takes a parameter as `first`; the method is {method}")
    return route.joint_posterior(model, method, options, first, observer)


def marginals(
    model: Model,
    method: Method,
    options: Options,
    first: str | None = None,
    observer: "Observer | None" = None,
) -> tuple[dict[str, Posterior], JointPosterior | None]:
    """Each parameter's posterior by name, and the joint one if there are several parameters."""
    if not model._other_parameters:
        return {model.parameter.name: solve_one(model, method, options, observer=observer)}, None
    joint = solve_joint(model, method, options, first, observer)
    return {name: joint.marginal(name) for name in joint.names}, joint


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
