"""Expected limits, and the expected precision of a measurement."""

from concurrent.futures import Executor

import numpy as np
from scipy import special

from heprefprior._checks import choice, probability
from heprefprior._notes import report
from heprefprior._parallel import Runner
from heprefprior._types import METHODS, Array, Indices, Method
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
from heprefprior.results.expected import BAND_SIGMAS, Band, Expected
from heprefprior.results.summary import INTERVAL_CL
from heprefprior.samplers.protocol import Sampler
from heprefprior.studies._asimov import shifted_asimov
from heprefprior.studies._ensemble import Ensemble, Study, check_size, checked

_LEVELS: Array = special.ndtr(np.array(BAND_SIGMAS, dtype=np.float64))
_FEW_EVENTS = 1.0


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
    needs none: all its counts are summed over. `asimov` uses five data sets in their place: the
    mean counts, and those moved by ±1 and ±2 standard deviations.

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
    outside = (1 - INTERVAL_CL) / 2
    study = Study(model, method, options, value, np.array([cl, 0.5, outside, 1 - outside]))
    warnings = []
    if asimov:
        counts, events = shifted_asimov(model, exact_bins(model, options), value, BAND_SIGMAS)
        found = study.of_counts(runner, counts)
        if events < _FEW_EVENTS:
            warnings.append(
                f"The counts that matter fluctuate like a Poisson count of mean {events:.2g}, "
                "which is too skewed for Asimov data to give good bands. Use toys."
            )
    else:
        found = study.ensemble(runner, toys)
        if 0 < found.toys * _LEVELS[0] < 1:
            warnings.append(
                f"Of {found.toys} toys, less than one is expected beyond each end of the 2σ band, "
                "so the band is too narrow. Use more toys."
            )
    values, errors = found.values.T, found.errors.T
    return Expected(
        method,
        model.parameter,
        value,
        cl,
        *_band(found, values[0], errors[0]),
        *_band(found, values[1], errors[1]),
        *_band(found, (values[3] - values[2]) / 2, np.hypot(errors[2], errors[3]) / 2),
        ensemble=found.kind,
        route=found.route,
        toys=found.toys,
        seed=options.seed,
        match=model.match,
        family=model.family,
        warnings=(*model.warnings, *found.warnings, *warnings),
        inputs=model.inputs,
    )


def _band(found: Ensemble, values: Array, errors: Array) -> tuple[Band, Band]:
    """The least values that have each level's probability at or below them, and their errors."""
    order = np.argsort(values, kind="stable")
    values, errors = values[order], errors[order]
    if found.kind == "asimov":
        return _five(values), _five(errors)
    below = np.cumsum(found.weights[order])

    def rank(levels: Array) -> Indices:
        return np.minimum(np.searchsorted(below, levels * (1 - 1e-12)), below.size - 1)

    # The level that a toy stands at is binomial. Its error times the slope of the ranked values,
    # measured over two such errors on each side, is that of the quantile.
    doubt = np.sqrt(_LEVELS * (1 - _LEVELS) / found.toys) if found.toys else found.granularity
    low, high = np.maximum(_LEVELS - 2 * doubt, 0), np.minimum(_LEVELS + 2 * doubt, 1)
    scatter = (values[rank(high)] - values[rank(low)]) * doubt / np.maximum(high - low, 1e-300)
    own = errors[rank(_LEVELS)]
    if found.route == "sampled":  # independent from toy to toy, so the scatter has most of it
        own = own / np.sqrt(found.toys * np.minimum(_LEVELS, 1 - _LEVELS) + 1)
    return _five(values[rank(_LEVELS)]), _five(np.hypot(scatter, own))


def _five(values: Array) -> Band:
    a, b, c, d, e = values.tolist()
    return a, b, c, d, e
