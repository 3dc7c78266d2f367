"""The entry points of the sampled route."""

from collections.abc import Sequence
from dataclasses import replace

from heprefprior._types import Method
from heprefprior.engines.options import Options
from heprefprior.engines.provenance import posterior_of
from heprefprior.engines.sampled.binned import methods as binned
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.chain.problem import Prescription, SimulatedPrior
from heprefprior.engines.sampled.chain.run import run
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
