"""The frequentist coverage of upper limits and central intervals."""

from collections.abc import Iterable
from concurrent.futures import Executor
from itertools import islice

import numpy as np

from heprefprior._checks import choice, probability, whole
from heprefprior._notes import report
from heprefprior._parallel import Runner
from heprefprior._types import METHODS, Mask, Method
from heprefprior.engines.options import (
    DEFAULT_MAX_DRAWS,
    DEFAULT_MAX_SECONDS,
    DEFAULT_PRECISION,
    DEFAULT_SEED,
    Options,
)
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.results.coverage import Coverage
from heprefprior.results.summary import INTERVAL_CL
from heprefprior.samplers.protocol import Sampler
from heprefprior.studies.checks import check_linear
from heprefprior.studies.ensemble import Ensemble, Study, check_size, checked

MAX_REPLICATIONS = 1_000_000
MAX_POINTS = 1000
"""Different numbers of replications in one study."""

_SUM_ERROR = 1e-9  # from the counts that a direct sum leaves out


def coverage(
    model: Model,
    method: Method = "method1",
    *,
    true_value: float,
    cl: float = 0.95,
    interval_cl: float = INTERVAL_CL,
    replications: int | Iterable[int] = 1,
    toys: int | None = None,
    sampler: str | Sampler | None = None,
    precision: float = DEFAULT_PRECISION,
    seed: int = DEFAULT_SEED,
    max_draws: int = DEFAULT_MAX_DRAWS,
    max_seconds: float = DEFAULT_MAX_SECONDS,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Coverage:
    """How often the upper limit at `cl`, and the central interval, contain `true_value`.

    The coverage is averaged over the priors of the nuisance parameters, with toys or a direct sum
    as in `expected`. It is computed for each number of `replications`: repetitions of the
    experiment that go into one posterior. They share their nuisance parameters, except under
    Method 2, where each has its own and the marginal likelihoods are multiplied.

    Raises:
        ImproperPosteriorError: if this method has no posterior for this model.
    """
    options = Options(sampler, precision, seed, max_draws, max_seconds, progress)
    model, value = checked(model, true_value, "coverage")
    check_linear(model, "coverage", "For what to expect of a coupling, use expected")
    method, numbers = choice(method, METHODS, "method"), _replications(replications)
    cl, interval_cl = probability(cl, "cl"), probability(interval_cl, "interval_cl")
    check_size(model, method, options, value, toys, max(numbers))
    outside = (1 - interval_cl) / 2
    study = Study(model, method, options, value, np.array([cl, outside, 1 - outside]))

    rows, counts, warnings = [], [], dict[str, None]()
    with Runner(
        workers=workers, scheduler=scheduler, executor=executor, progress=progress
    ) as runner:
        for number in numbers:
            found = study.ensemble(runner, toys, number)
            limit, low, high = found.values.T
            close = np.abs(found.values - value) < found.errors
            rows.append(
                _fraction(found, value <= limit, close[:, 0])
                + _fraction(found, (low <= value) & (value <= high), close[:, 1] | close[:, 2])
            )
            counts.append(found.toys)
            warnings |= dict.fromkeys(found.warnings)
    report(warnings)
    limits, limit_errors, intervals, interval_errors = zip(*rows, strict=True)
    return Coverage(
        method,
        model.parameter,
        value,
        cl,
        interval_cl,
        numbers,
        limits,
        limit_errors,
        intervals,
        interval_errors,
        toys=tuple(counts),
        route=found.route,
        seed=seed,
        match=model.match,
        family=model.family,
        empty_bins=model.empty_bins,
        warnings=(*model.warnings, *warnings),
        inputs=model.inputs,
    )


def _replications(given: int | Iterable[int]) -> tuple[int, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    items = list(islice(given, MAX_POINTS + 1)) if several else [given]  # type: ignore[arg-type]
    if not 1 <= len(items) <= MAX_POINTS:
        raise InputError(f"replications must be a number, or a list of 1 to {MAX_POINTS:,} numbers")
    numbers = (whole(item, "replications", least=1, most=MAX_REPLICATIONS) for item in items)
    return tuple(dict.fromkeys(numbers))


def _fraction(found: Ensemble, covered: Mask, doubtful: Mask) -> tuple[float, float]:
    """The probability of the experiments that cover, and its standard error."""
    if not found.toys:
        error = found.weights[doubtful].sum() + found.granularity + _SUM_ERROR
        return min(float(found.weights[covered].sum()), 1.0), float(error)
    fraction = float(covered.mean())
    # If all toys agree, the error is that of one toy that does not.
    p = min(max(fraction, 1 / found.toys), 1 - 1 / found.toys)
    return fraction, float(np.sqrt(p * (1 - p) / found.toys))
