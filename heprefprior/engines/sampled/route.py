"""The entry points of the sampled route."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from heprefprior._threads import one_blas_thread
from heprefprior._types import Method
from heprefprior.engines.options import Options
from heprefprior.engines.provenance import accepted, posterior_of
from heprefprior.engines.sampled.binned import methods as binned
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.chain.problem import Observer, Prescription, SimulatedPrior
from heprefprior.engines.sampled.chain.progress import Sampled
from heprefprior.engines.sampled.chain.run import Run
from heprefprior.engines.sampled.general import methods as general
from heprefprior.engines.sampled.general.probe import Probe
from heprefprior.engines.sampled.several import methods as several
from heprefprior.engines.sampled.several.compiled import SeveralCompiled
from heprefprior.errors import HepRefPriorError, ImproperPosteriorError
from heprefprior.model.binned import Model
from heprefprior.model.likelihood import Likelihood
from heprefprior.results.joint import FirstPrior, JointPosterior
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
    run = Run(options, observer)
    prescriptions: dict[Method, Prescription] = {}
    found: dict[Method, Posterior | HepRefPriorError] = {}
    with one_blas_thread():
        if isinstance(model, Likelihood):
            make = general.prescriber(Probe(model))
        elif model._linear:
            make = binned.prescriber(Compiled(model), model.observed, run, information)
        else:
            make = several.prescriber(SeveralCompiled(model), model.observed, run)
        for method in methods:
            try:
                prescriptions[method] = make(method)
            except ImproperPosteriorError as error:
                found[method] = error
        for method, own in run.posteriors(prescriptions).items():
            found[method] = own if isinstance(own, Exception) else _marginals(model, method, own)[0]
    return {method: found[method] for method in methods}


def joint_posterior(
    model: Model, method: Method, options: Options, first: str | None, observer: Observer | None
) -> JointPosterior:
    run = Run(options, observer)
    with one_blas_thread():
        compiled = SeveralCompiled(model, first)
        prescription = several.prescriber(compiled, model.observed, run)(method)
        result = accepted(run.posteriors({method: prescription})[method])
    marginals = _marginals(model, method, result)
    known = np.isfinite([marginal.std() for marginal in marginals])
    correlation, error = np.where(np.outer(known, known), result.correlation, np.nan)
    case: FirstPrior = "own-bins" if compiled.scalings.own_bins.any() else "flat-in-yield"
    assert result.points is not None
    return JointPosterior(
        marginals, correlation, error, result.points, first, None if first is None else case
    )


def _marginals(model: Model | Likelihood, method: Method, result: Sampled) -> tuple[Posterior, ...]:
    """One for each parameter of interest. The first has the pulls and the draws."""
    plain = posterior_of(model, method, result.densities[0])
    parameters = model.parameters if isinstance(model, Model) else (plain.parameter,)
    warnings = (*plain.warnings, *(note.prefixed(method) for note in result.warnings))
    plain = replace(plain, warnings=warnings, diagnostics=result.diagnostics)
    first, *others = (
        replace(plain, parameter=parameter, _density=density, _moment_errors=errors)
        for parameter, density, errors in zip(
            parameters, result.densities, result.moment_errors, strict=True
        )
    )
    return (replace(first, pulls=result.pulls, draws=result.draws), *others)
