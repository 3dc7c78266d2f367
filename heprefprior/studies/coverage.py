"""The frequentist coverage of upper limits and central intervals."""

from collections.abc import Iterable
from itertools import islice
from typing import Unpack

import numpy as np

from heprefprior._checks import choice, probability, whole
from heprefprior._keywords import spelled_out
from heprefprior._notes import report
from heprefprior._parallel import Runner
from heprefprior._types import METHODS, Mask, Method
from heprefprior.engines.options import Options, StudyKeywords
from heprefprior.engines.provenance import provenance
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.results.coverage import Coverage
from heprefprior.results.summary import INTERVAL_CL
from heprefprior.studies.checks import blinded_at, check_linear, check_size
from heprefprior.studies.ensemble import Ensemble, Study

MAX_REPLICATIONS = 1_000_000
MAX_POINTS = 1000
"""Different numbers of replications in one study."""

_SUM_ERROR = 1e-9  # from the counts that a direct sum leaves out


@spelled_out()
def coverage(
    model: Model,
    method: Method = "method1",
    *,
    true_value: float,
    cl: float = 0.95,
    interval_cl: float = INTERVAL_CL,
    replications: int | Iterable[int] = 1,
    toys: int | None = None,
    **keywords: Unpack[StudyKeywords],
) -> Coverage:
    """Compute how often the upper limit, and the central interval, contain the true value.

    The coverage is averaged over the priors of the nuisance parameters, with toys or a direct sum
    as in `expected`.

    Args:
        model: A binned model of one cross section. Its data, if it has any, are not used.
        method: "method1", "method2" or "flat".
        true_value: The cross section at which the experiments are simulated.
        cl: The credibility of the upper limits.
        interval_cl: The credibility of the central intervals.
        replications: How many repetitions of the experiment go into one posterior; or several
            such numbers, for each of which the coverage is computed. The repetitions share their
            nuisance parameters, except under Method 2, where each has its own and the marginal
            likelihoods are multiplied.
        toys: How many experiments to simulate. The default is as in `expected`.

    Raises:
        ImproperPosteriorError: If this method has no posterior for this model.

    Example:
        With many repetitions, the coverage of the 95% limit approaches 95%.

        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=None, signal=1.0, background=2.0)
        >>> found = hrp.coverage(model, true_value=2.0, replications=[1, 100])
        >>> [round(fraction, 2) for fraction in found.upper_limit_coverage]
        [1.0, 0.95]
    """
    options = Options.of(keywords)
    model, value = blinded_at(model, true_value, "coverage")
    check_linear(model, "coverage", "For what to expect of a coupling, use expected")
    method, numbers = choice(method, METHODS, "method"), _replications(replications)
    cl, interval_cl = probability(cl, "cl"), probability(interval_cl, "interval_cl")
    check_size(model, method, options, value, toys, max(numbers))
    outside = (1 - interval_cl) / 2
    study = Study(model, method, options, value, np.array([cl, outside, 1 - outside]))

    rows, counts, warnings = [], [], dict[str, None]()
    with Runner.of(keywords) as runner:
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
        seed=options.seed,
        **provenance(model, *warnings),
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
