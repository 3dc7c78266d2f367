"""Expected limits, and the expected precision of a measurement."""

from concurrent.futures import Executor
from typing import Literal

import numpy as np

from heprefprior._checks import choice, probability
from heprefprior._notes import Note, report
from heprefprior._parallel import Runner
from heprefprior._types import METHODS, Array, Method
from heprefprior.engines.api import exact_bins
from heprefprior.engines.options import (
    DEFAULT_MAX_DRAWS,
    DEFAULT_MAX_SECONDS,
    DEFAULT_PRECISION,
    DEFAULT_SEED,
    Options,
)
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.results.expected import Band, Expected
from heprefprior.samplers.protocol import Sampler
from heprefprior.studies._bands import LEVELS, bands_of, probabilities
from heprefprior.studies._ensemble import Study, check_size, checked

# Toys on the exact route share one table, so that these cost about as much as a few posteriors.
_QUICK_TOYS = (500, 2500)
_QUICK_COUNTS = 2**19  # toys times bins


def expected(
    model: Model,
    method: Method = "method1",
    *,
    true_value: float = 0.0,
    cl: float = 0.95,
    toys: int | None = None,
    asimov: bool = False,
    sampler: str | Sampler | None = None,
    precision: float = DEFAULT_PRECISION,
    seed: int = DEFAULT_SEED,
    max_draws: int = DEFAULT_MAX_DRAWS,
    max_seconds: float = DEFAULT_MAX_SECONDS,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Expected:
    """The upper limit and the precision to expect if the cross section is `true_value`.

    Each toy draws the nuisance parameters from their priors, and then its counts. By default
    there are 10,000 on the exact route and 200 on the sampled one. One bin on the exact route
    needs none: all its counts are summed over.

    `asimov` gives the same bands at the cost of a few posteriors. On the sampled route it ranks
    thousands of toys by an approximation, and runs the sampler only on a few representative ones.
    On the exact route it takes fewer toys. The errors include what is approximate in either.

    The observed data are never looked at, and the result does not depend on where the toys run.
    `max_draws` and `max_seconds` are the budget of each toy.

    Raises:
        ImproperPosteriorError: if this method has no posterior for this model.
    """
    options = Options(sampler, precision, seed, max_draws, max_seconds, progress)
    with Runner(
        workers=workers, scheduler=scheduler, executor=executor, progress=progress
    ) as runner:
        result = find_expected(
            model, method, options, runner, true_value=true_value, cl=cl, toys=toys, asimov=asimov
        )
    report(result.warnings[len(model.warnings) :])
    return result


def check_ensemble(toys: int | None, asimov: bool | None) -> None:
    if asimov and toys is not None:
        raise InputError("give only one of toys and asimov")


def find_expected(
    model: Model,
    method: Method,
    options: Options,
    runner: Runner,
    *,
    true_value: float = 0.0,
    cl: float = 0.95,
    toys: int | None = None,
    asimov: bool = False,
) -> Expected:
    """`expected`, with its warnings kept in the result and not issued."""
    model, value = checked(model, true_value)
    method, cl = choice(method, METHODS, "method"), probability(cl, "cl")
    check_ensemble(toys, asimov)
    check_size(model, method, options, value, 2 if asimov else toys, 1)
    study = Study(model, method, options, value, probabilities(cl))
    route: Literal["exact", "sampled"]
    ensemble: Literal["toys", "sum", "asimov"]
    if asimov and exact_bins(model, options) is None:
        from heprefprior.studies._asimov import representative_bands  # it needs the sampler

        bands, warnings = representative_bands(study, runner)
        ensemble, route, toys = "asimov", "sampled", 0
    else:
        if asimov:
            toys = int(np.clip(_QUICK_COUNTS // model.size, *_QUICK_TOYS))
        found = study.ensemble(runner, toys)
        bands, warnings, route = bands_of(found), found.warnings, found.route
        ensemble, toys = ("asimov", 0) if asimov else (found.kind, found.toys)
    if 0 < toys * LEVELS[0] < 1:
        problem = (
            "Of {toys} toys, less than one is expected beyond each end of the 2σ band, "
            "so the band is too narrow"
        )
        warnings += (Note("few-toys", problem, (), "Use more toys", {"toys": toys}),)
    limits, estimates, uncertainties = (
        (_five(values), _five(errors)) for values, errors in zip(*bands, strict=True)
    )
    return Expected(
        method,
        model.parameter,
        value,
        cl,
        *limits,
        *estimates,
        *uncertainties,
        ensemble=ensemble,
        route=route,
        toys=toys,
        seed=options.seed,
        match=model.match,
        family=model.family,
        empty_bins=model.empty_bins,
        warnings=(*model.warnings, *warnings),
        inputs=model.inputs,
    )


def _five(values: Array) -> Band:
    a, b, c, d, e = values.tolist()
    return a, b, c, d, e
