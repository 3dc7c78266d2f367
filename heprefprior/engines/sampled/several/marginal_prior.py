"""The marginal reference priors of one coupling, as tables that follow their dips and zeros.

A prior is scaled to a mean of 1 over its span, which reaches well past what the data favour.
"""

from collections.abc import Iterator

import numpy as np

from heprefprior._notes import NOT_CONVERGED, Note
from heprefprior._spline import chord_error
from heprefprior._threads import one_blas_thread
from heprefprior._types import Array, Method
from heprefprior.engines import formulas
from heprefprior.engines.options import Options
from heprefprior.engines.sampled.binned.methods import require_proper_priors
from heprefprior.engines.sampled.budget import Clock, budget
from heprefprior.engines.sampled.several.compiled import SeveralCompiled
from heprefprior.engines.sampled.several.density import SeveralJoint
from heprefprior.engines.sampled.several.method2 import STRIP, Information
from heprefprior.model.binned import Model
from heprefprior.results.prior import CouplingTable

_NODES, _OUTER = 300, np.geomspace(1, 1e8, 120)[1:]  # on each side: in the span, and beyond it
_DRAWS, _LEAST_BATCHES = 256, 8


def prior(model: Model, method: Method, options: Options) -> tuple[CouplingTable, list[str]]:
    """A prior whose error is `precision` of its value or of its mean, and its warnings."""
    compiled, rng = SeveralCompiled(model), np.random.default_rng([options.seed, 1])
    who = "Method 2" if method == "method2" else "The marginal prior of Method 1"
    warnings: list[str] = [*require_proper_priors(compiled, who)]
    counts = np.maximum(model.expected(model.parameter.reference), 0)
    best = SeveralJoint(compiled, counts if model.blind else model.observed, 1).best[0]
    unit = compiled.units[0]
    inner = unit * np.sinh(np.linspace(0, np.arcsinh(2 * abs(best) / unit + 8), _NODES))
    x = np.append(inner, inner[-1] * _OUTER)
    x = np.append(-x[:0:-1], x) if model.parameter.signed else x
    span = np.abs(x) <= inner[-1]
    with one_blas_thread(), budget(options) as clock:
        if method == "method2":
            values, errors, doubts = _method2(compiled, x, span, rng, options, clock)
        else:
            for values, errors, draws in _method1(compiled, x, span, rng, clock):
                settled = _worst(values, errors, span) <= options.precision
                if settled or draws >= options.max_draws or clock.nearly_over():
                    break
            doubts = []
    if (error := _worst(values, errors, span)) > options.precision:
        asked = f"above the {options.precision:.2%} asked for"
        doubts = [f"the prior's Monte Carlo error is {error:.2%}, {asked}", *doubts]
    if doubts:
        warnings.append(Note(NOT_CONVERGED, "NOT CONVERGED", doubts, "Raise the budget"))
    return CouplingTable(x, values, np.hypot(errors, chord_error(x, values))), warnings


def _worst(values: Array, errors: Array, span: np.ndarray) -> float:
    """Of the relative errors, leaving out the few beside the spike at the zero of a mean."""
    return float(np.quantile((errors / np.maximum(values, 1))[span], 0.95))


def _method1(
    compiled: SeveralCompiled, x: Array, span: np.ndarray, rng: np.random.Generator, clock: Clock
) -> Iterator[tuple[Array, Array, int]]:
    """Ever better means of Eq. (33) over the nuisance priors, their errors, and the draws."""
    batches = []
    while True:
        rates, row = compiled.rates(compiled.prior.draw(_DRAWS, rng)), []
        strip = STRIP * rates.background.clip(0, 3)
        for value in x:
            clock.check()
            mean = rates.expected(value)
            slope = rates.slope(value, mean) * (mean >= 0).all(axis=0)
            mean = np.where(mean < strip, strip / 4, mean)
            row.append(formulas.conditional_prior(slope, mean).mean())
        batches.append(row)
        if len(batches) >= _LEAST_BATCHES:
            found = np.array(batches) / np.mean(batches, axis=0)[span].mean()
            values = found.mean(axis=0)
            scatter = (found - np.outer(found[:, span].mean(axis=1), values)).std(axis=0, ddof=1)
            yield values, scatter / np.sqrt(len(found)), len(found) * _DRAWS


def _method2(
    compiled: SeveralCompiled,
    x: Array,
    span: np.ndarray,
    rng: np.random.Generator,
    options: Options,
    clock: Clock,
) -> tuple[Array, Array, list[str]]:
    possible = (compiled.linearisation.rates.expected(x) >= 0).all(axis=0)
    information = Information(compiled, x[None, span & possible], None, rng)
    information.settle(options, clock)
    values = np.exp(information(x[None])) * possible
    values /= values[span].mean()
    errors = np.interp(x, x[span & possible], np.hypot(*information.point_errors()))
    # Beyond the span the ratio is held level, where it may change as much again.
    errors += (
        np.ptp(information.log_ratios) / 2 * (1 - x[span][-1] / np.maximum(abs(x), x[span][-1]))
    )
    return values, values * errors, information.doubts
