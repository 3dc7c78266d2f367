"""The entry points of the sampled route."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from heprefprior._types import Array, Method
from heprefprior.engines.options import Options
from heprefprior.engines.provenance import posterior_of
from heprefprior.engines.sampled.binned import methods as binned
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.chain.problem import Prescription, SimulatedPrior
from heprefprior.engines.sampled.chain.run import run, settle
from heprefprior.engines.sampled.general import methods as general
from heprefprior.engines.sampled.general.probe import Probe
from heprefprior.engines.sampled.threads import one_blas_thread
from heprefprior.errors import HepRefPriorError, ImproperPosteriorError
from heprefprior.model.binned import Model
from heprefprior.model.likelihood import Likelihood
from heprefprior.results.posterior import Posterior


def posteriors(
    model: Model | Likelihood,
    methods: Sequence[Method],
    options: Options,
    information: SimulatedPrior | None = None,
) -> dict[Method, Posterior | HepRefPriorError]:
    """`information` is Method 2's prior of a binned model, if that is known already."""
    found: dict[Method, Posterior | HepRefPriorError] = {}
    recipes: dict[Method, Prescription] = {}
    with one_blas_thread():
        if isinstance(model, Model):
            make = binned.recipe_maker(Compiled(model), model.observed, information)
        else:
            make = general.recipe_maker(Probe(model))
        for method in methods:
            try:
                recipes[method] = make(method)
            except ImproperPosteriorError as error:
                found[method] = error
        results = run(recipes, options)
    for method, result in results.items():
        if isinstance(result, HepRefPriorError):
            found[method] = result
            continue
        if isinstance(model, Model):
            plain = posterior_of(model, method, result.density)
        else:
            plain = Posterior(method, model._parameter, result.density)
        found[method] = replace(
            plain,
            warnings=(*plain.warnings, *(f"{method}: {text}" for text in result.warnings)),
            diagnostics=result.diagnostics,
            pulls=result.pulls,
            draws=result.draws,
        )
    return {method: found[method] for method in methods}


def information(
    compiled: Compiled, reach: float, options: Options
) -> tuple[SimulatedPrior, list[str]]:
    """Method 2's prior for σ up to well past `reach`, and the warnings about it."""
    with one_blas_thread():
        warnings = binned.require_proper_priors(compiled, "Method 2")
        factor, span = binned.method2_prior(
            compiled, reach, np.random.default_rng([options.seed, 1])
        )
        return factor, [*warnings, *_unsettled(settle(factor, span, options))]


def prior(
    model: Model | Likelihood, method: Method, options: Options
) -> tuple[Callable[[Array], Array], list[str]]:
    """A reference prior, and the warnings about it."""
    rng = np.random.default_rng([options.seed, 1])
    if isinstance(model, Likelihood):
        factor, draw, span = general.prior_factor(Probe(model), method, rng)
        warnings = _unsettled(settle(factor, span, options, draw))
    elif method == "method2":
        compiled = Compiled(model)
        factor, warnings = information(compiled, _reach(compiled), options)
    else:
        compiled = Compiled(model)
        warnings = list(binned.require_proper_priors(compiled, "The marginal prior of Method 1"))
        return binned.method1_prior(compiled, rng), warnings
    return lambda values: np.exp(factor.log_factor(np.maximum(values, 1e-300))), warnings


def _reach(compiled: Compiled) -> float:
    """Roughly the σ that the data favour. It sets where the prior is simulated, not its value."""
    model = compiled.model
    if model.blind:
        return model.parameter.reference
    linear = compiled.linearisation.at(0.0)
    excess = model.observed - linear.mean[:, 0]
    return max(float(excess.sum() / np.abs(linear.slope).sum().clip(1e-300)), 0.0)


def _unsettled(problems: list[str]) -> list[str]:
    ending = "The budget ended first; raise max_seconds or max_draws"
    return [f"NOT CONVERGED: {'; '.join(problems)}. {ending}."] if problems else []
