"""The marginal reference priors of σ on the sampled route: simulated until precise, then tabulated.

A prior has no scale of its own. It is scaled to a geometric mean of 1 over its span, which is a
dozen values of σ from far below the model's sensitivity to well past what the data favour. Its
errors are those of this scaled function.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from heprefprior._moments import independent_changes
from heprefprior._notes import NOT_CONVERGED, Note
from heprefprior._progress import progress_bar
from heprefprior._spline import NaturalBasis, chord_error
from heprefprior._threads import one_blas_thread
from heprefprior._types import Array, Method
from heprefprior.engines import formulas
from heprefprior.engines.options import Options
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.method2 import Information
from heprefprior.engines.sampled.binned.methods import require_proper_priors
from heprefprior.engines.sampled.budget import (
    Clock,
    OutOfTime,
    budget,
    no_estimate,
    out_of_draws,
    out_of_time,
)
from heprefprior.engines.sampled.chain.problem import LatestDraws, SimulatedPrior
from heprefprior.engines.sampled.general.information import SMALLEST
from heprefprior.engines.sampled.general.methods import simulated_prior
from heprefprior.engines.sampled.general.probe import Probe, require_information
from heprefprior.engines.sampled.several import method2 as several
from heprefprior.engines.sampled.several.compiled import SeveralCompiled
from heprefprior.engines.sampled.several.density import SeveralJoint
from heprefprior.engines.sampled.several.method2 import STRIP
from heprefprior.model.binned import Model
from heprefprior.model.likelihood import Likelihood
from heprefprior.results.prior import CouplingTable, PriorTable

# A limit moves by a third or less of the prior's change across the posterior.
_SHAPE_PER_PRECISION = 3.0
_SPAN_POINTS = 12
_WHO = {"method1": "The marginal prior of Method 1", "method2": "Method 2"}
# A table's nodes: even in ln σ across the span, and ever further apart for some e-folds beyond it.
_TABLE_NODES, _OUTER_NODES, _OUTER_REACH = 2000, 300, 60.0
# In ln(σ/sensitivity), to ±40. They are closest where a prior bends most.
_METHOD1_NODES = 4 * np.sinh(np.linspace(-3, 3, 61))
_METHOD1_DRAWS = 256  # at once
_LEAST_METHOD1_DRAWS = 1024  # with fewer, the error is itself too noisy to stop on
_PAIRS = 256  # of prior draws for a `Likelihood`, at once
_FINE_SHARE = 0.85  # of them lie around the span; the rest reach down to where rounding takes over
_UNKNOWN = 0.05  # a relative error past which a σ attracts no more of them; at a zero it has no end
_COUPLING_NODES, _FAR = (
    300,
    np.geomspace(1, 1e8, 120)[1:],
)  # on each side: in the span, and beyond it
_LEAST_BATCHES = 8


def prior(
    model: Model | Likelihood, method: Method, options: Options
) -> tuple[PriorTable | CouplingTable, list[str]]:
    """A reference prior with the relative error `precision` over its span, and its warnings."""
    if isinstance(model, Model) and not model._linear:
        return _coupling_prior(model, method, options)
    rng = np.random.default_rng([options.seed, 1])
    factor: SimulatedPrior
    warnings: tuple[str, ...]
    draw: Callable[[], LatestDraws] | None = None
    with one_blas_thread():
        if isinstance(model, Likelihood):
            probe, warnings = Probe(model), ()
            require_information(probe)
            span = np.geomspace(probe.width / 100, 4 * probe.scale, _SPAN_POINTS)
            factor = simulated_prior(probe, method, rng)
            draw = partial(_prior_draws, probe, factor, span, rng)
        else:
            compiled = Compiled(model)
            warnings = require_proper_priors(compiled, _WHO[method])
            span = _span(compiled, _reach(compiled))
            if method == "method2":
                factor = _method2(compiled, span, rng)
            else:
                factor = MeanConditionalPrior(compiled, rng)
        unsettled = _settle(factor, span, options.precision, options, draw)
        return _table(factor, span), [*warnings, *unsettled]


def information(
    compiled: Compiled, reach: float, options: Options
) -> tuple[SimulatedPrior, list[str]]:
    """Method 2's prior for σ up to well past `reach`, and the warnings about it.

    It is good enough for posteriors whose limits have the relative error `precision`.
    """
    with one_blas_thread():
        warnings, span = require_proper_priors(compiled, "Method 2"), _span(compiled, reach)
        factor = _method2(compiled, span, np.random.default_rng([options.seed, 1]))
        goal = _SHAPE_PER_PRECISION * options.precision
        return factor, [*warnings, *_settle(factor, span, goal, options)]


def _reach(compiled: Compiled) -> float:
    """Roughly the σ that the data favour. It sets where the prior is simulated, not its shape."""
    model = compiled.model
    if model.blind:
        return model.parameter.reference
    linear = compiled.linearisation.at(0.0)
    excess = model.observed - linear.mean[:, 0]
    return max(float(excess.sum() / np.abs(linear.slope).sum().clip(1e-300)), 0.0)


def _span(compiled: Compiled, reach: float) -> Array:
    unit = compiled.sensitivity
    return np.geomspace(unit / 100, 2 * reach + 8 * unit, _SPAN_POINTS)


def _method2(compiled: Compiled, span: Array, rng: np.random.Generator) -> SimulatedPrior:
    return Information(compiled, lambda prior: span[[0, 3, -1]], rng)


class MeanConditionalPrior(SimulatedPrior):
    """Method 1's marginal prior of a binned model: the mean of Eq. (33) over the nuisance priors.

    Each draw serves all σ, so most of its noise cancels in the shape.
    """

    def __init__(self, compiled: Compiled, rng: np.random.Generator) -> None:
        self._compiled, self._rng = compiled, rng
        knots = np.log(compiled.sensitivity) + _METHOD1_NODES
        self._values, self._basis = np.exp(knots), NaturalBasis(knots)
        self._sums, self._products = np.zeros(knots.size), np.zeros((knots.size, knots.size))
        self.cost = 0.0

    def refine(self, latest: LatestDraws | None, clock: Clock) -> None:
        compiled, rows = self._compiled, []
        rates = compiled.rates(compiled.prior.draw(_METHOD1_DRAWS, self._rng))
        for value in self._values:
            clock.check()
            mean = rates.expected(value)
            slope = rates.slope(value, mean) * (mean > 0)
            # A draw whose negative background all but cancels the signal would leave a spike.
            mean = np.maximum(mean, value * np.abs(slope) / 4)
            rows.append(formulas.conditional_prior(slope, mean))
        priors = np.array(rows)
        self._sums += priors.sum(axis=1)
        self._products += priors @ priors.T
        self.cost += _METHOD1_DRAWS

    def log_factor(self, value: Array) -> Array:
        return self._basis(np.log(value)) @ np.log(self._sums / self.cost + 1e-150)

    def error_modes(self, value: Array) -> Array:
        sums = self._sums + 1e-150
        noise = independent_changes(self._products / np.outer(sums, sums) - 1 / self.cost)
        # A cubic spline's error falls like the fourth power of its spacing; one power is margin.
        logs, knots = self.log_factor(self._values), np.log(self._values)
        coarse = NaturalBasis(knots[::2])(np.log(value)) @ logs[::2]
        misfit = (self.log_factor(value) - coarse) / 2**3
        return np.column_stack([self._basis(np.log(value)) @ noise, misfit])

    def problems(self) -> list[str]:
        few = self.cost < _LEAST_METHOD1_DRAWS
        return [f"the prior rests on too few draws ({self.cost:.0f})"] if few else []


def _prior_draws(
    probe: Probe, factor: SimulatedPrior, span: Array, rng: np.random.Generator
) -> LatestDraws:
    """Pairs of draws from the nuisance priors, each pair at its own σ.

    Half of the pairs go where the factor's error is largest so far, as around a zero.
    """
    ends = np.log([SMALLEST * probe.width, span[0] / 2, 2 * span[-1]])
    cdf = np.linspace(0, 1, _PAIRS + 1)
    edges = np.interp(cdf, [0, 1 - _FINE_SHARE, 1], ends)
    if factor.cost:
        errors = _scaled(factor, span, np.exp((edges[:-1] + edges[1:]) / 2))[1]
        need = np.append(0, np.cumsum(np.minimum(errors, _UNKNOWN) + 1e-100))
        cdf = (cdf + need / need[-1]) / 2
    values = np.exp(np.interp((np.arange(_PAIRS) + rng.random(_PAIRS)) / _PAIRS, cdf, edges))
    nuisances = _antithetic(probe.prior.draw(2 * _PAIRS, rng), rng)
    units = np.tile(rng.permutation(_PAIRS), 2)
    return LatestDraws(np.tile(values, 2), nuisances, np.ones(2 * _PAIRS), units)


def _antithetic(draws: Array, rng: np.random.Generator) -> Array:
    """Draws of independent parameters, (parameters, draws), rearranged into two matching halves.

    A parameter that is low in one half is as high at the same place in the other, so most of the
    noise cancels in the mean of such a pair.
    """
    size, count = draws.shape
    ranks = rng.permuted(np.tile(np.arange(count // 2), (size, 1)), axis=1)
    ranks = np.where(rng.random(ranks.shape) < 0.5, ranks, count - 1 - ranks)
    return np.take_along_axis(np.sort(draws), np.hstack([ranks, count - 1 - ranks]), axis=1)


def _depths(logs: Array) -> Array:
    """Each value of a prior over the lower of its neighbours: 1, except in a dip."""
    beside = np.pad(logs, 1, "edge")
    return np.asarray(np.exp(np.minimum(logs - np.minimum(beside[:-2], beside[2:]), 0)))


def _scaled(factor: SimulatedPrior, span: Array, values: Array) -> tuple[Array, Array]:
    """ln of the scaled prior at `values`, and its relative error. Dips have no say in the scale."""
    logs = factor.log_factor(span)
    weights = _depths(logs) ** 2 / (_depths(logs) ** 2).sum()
    modes = factor.error_modes(values) - weights @ factor.error_modes(span)
    return factor.log_factor(values) - weights @ logs, np.linalg.norm(modes, axis=1)


def _table(factor: SimulatedPrior, span: Array) -> PriorTable:
    first, last = np.log([span[0] / 2, 2 * span[-1]])
    outer = np.geomspace(1, 1 + _OUTER_REACH, _OUTER_NODES)[1:] - 1
    inner = np.linspace(first, last, _TABLE_NODES)
    log_x = np.concatenate([first - outer[::-1], inner, last + outer])
    logs, errors = _scaled(factor, span, np.exp(log_x))
    return PriorTable(log_x, logs, np.hypot(errors, chord_error(log_x, logs)))


def _settle(
    factor: SimulatedPrior,
    span: Array,
    goal: float,
    options: Options,
    draw: Callable[[], LatestDraws] | None = None,
) -> list[str]:
    """Refine a factor until its relative error is below `goal` all over `span`; the warnings.

    In a dip, the error is relative to the prior beside it.
    """
    error, clock = np.inf, Clock(options.max_seconds)
    end = out_of_draws(options)
    try:
        with progress_bar("Simulating the prior", show=options.progress) as advance:
            while (error > goal or factor.problems()) and factor.cost < options.max_draws:
                factor.refine(draw() if draw else None, clock)
                logs, errors = _scaled(factor, span, span)
                error = float((errors * _depths(logs)).max())
                advance(min((goal / max(error, 1e-100)) ** 2, 0.99))
    except OutOfTime:
        end = out_of_time(options)
        if error == np.inf:
            raise no_estimate(end) from None
    return _unsettled(error, goal, factor.problems(), end)


def _unsettled(error: float, goal: float, doubts: list[str], end: str) -> list[str]:
    missed = "the prior's Monte Carlo error is {error:.2%}, above the {goal:.2%} asked for"
    problems = ([] if error <= goal else [missed]) + doubts
    if not problems:
        return []
    text, numbers = f"NOT CONVERGED: {'; '.join(problems)}", {"error": error, "goal": goal}
    return [Note(NOT_CONVERGED, text, treatment=end, numbers=numbers)]


def _coupling_prior(
    model: Model, method: Method, options: Options
) -> tuple[CouplingTable, list[str]]:
    """A prior whose error is `precision` of its value or of its mean, and its warnings.

    Its table follows the dips and zeros, and is scaled to a mean of 1 over the span.
    """
    compiled, rng = SeveralCompiled(model), np.random.default_rng([options.seed, 1])
    warnings: list[str] = [*require_proper_priors(compiled, _WHO[method])]
    counts = np.maximum(model.expected(model.parameter.reference), 0)
    best = SeveralJoint(compiled, counts if model.blind else model.observed, 1).best[0]
    unit = compiled.units[0]
    inner = unit * np.sinh(np.linspace(0, np.arcsinh(2 * abs(best) / unit + 8), _COUPLING_NODES))
    x = np.append(inner, inner[-1] * _FAR)
    x = np.append(-x[:0:-1], x) if model.parameter.signed else x
    span = np.abs(x) <= inner[-1]
    with one_blas_thread(), budget(options) as clock:
        if method == "method2":
            values, errors, doubts = _coupling_method2(compiled, x, span, rng, options, clock)
        else:
            for values, errors, draws in _coupling_method1(compiled, x, span, rng, clock):
                settled = _worst(values, errors, span) <= options.precision
                if settled or draws >= options.max_draws or clock.nearly_over():
                    break
            doubts = []
    warnings += _unsettled(
        _worst(values, errors, span), options.precision, doubts, "Raise the budget"
    )
    return CouplingTable(x, values, np.hypot(errors, chord_error(x, values))), warnings


def _worst(values: Array, errors: Array, span: np.ndarray) -> float:
    """Of the relative errors, leaving out the few beside the spike at the zero of a mean."""
    return float(np.quantile((errors / np.maximum(values, 1))[span], 0.95))


def _coupling_method1(
    compiled: SeveralCompiled, x: Array, span: np.ndarray, rng: np.random.Generator, clock: Clock
) -> Iterator[tuple[Array, Array, int]]:
    """Ever better means of Eq. (33) over the nuisance priors, their errors, and the draws."""
    batches = []
    while True:
        rates, row = compiled.rates(compiled.prior.draw(_METHOD1_DRAWS, rng)), []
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
            yield values, scatter / np.sqrt(len(found)), len(found) * _METHOD1_DRAWS


def _coupling_method2(
    compiled: SeveralCompiled,
    x: Array,
    span: np.ndarray,
    rng: np.random.Generator,
    options: Options,
    clock: Clock,
) -> tuple[Array, Array, list[str]]:
    possible = (compiled.linearisation.rates.expected(x) >= 0).all(axis=0)
    information = several.Information(compiled, x[None, span & possible], None, rng)
    information.settle(options, clock)
    values = np.exp(information(x[None])) * possible
    values /= values[span].mean()
    errors = np.interp(x, x[span & possible], np.hypot(*information.point_errors()))
    # Beyond the span the ratio is held level, where it may change as much again.
    errors += (
        np.ptp(information.log_ratios) / 2 * (1 - x[span][-1] / np.maximum(abs(x), x[span][-1]))
    )
    return values, values * errors, information.doubts
