"""The entry points of the sampled route."""

from collections.abc import Sequence
from dataclasses import replace

from heprefprior._types import Method
from heprefprior.engines.options import Options
from heprefprior.engines.provenance import posterior_of
from heprefprior.engines.sampled.binned import methods as binned
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.chain.problem import Observer, Prescription, SimulatedPrior
from heprefprior.engines.sampled.chain.run import Run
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
    observer: Observer | None = None,
) -> dict[Method, Posterior | HepRefPriorError]:
    """`information` is Method 2's prior of a binned model, if that is known already. An
    `observer` gets the draws, and needs a run of one method."""
    found: dict[Method, Posterior | HepRefPriorError] = {}
    prescriptions: dict[Method, Prescription] = {}
    run = Run(options, observer)
    with one_blas_thread():
        if isinstance(model, Model):
            make = binned.prescriber(Compiled(model), model.observed, run, information)
        else:
            make = general.prescriber(Probe(model))
        for method in methods:
            try:
                prescriptions[method] = make(method)
            except ImproperPosteriorError as error:
                found[method] = error
        results = run.posteriors(prescriptions)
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
            warnings=(*plain.warnings, *(note.prefixed(method) for note in result.warnings)),
            diagnostics=result.diagnostics,
            pulls=result.pulls,
            draws=result.draws,
            _moment_errors=result.moment_errors,
        )
    return {method: found[method] for method in methods}
