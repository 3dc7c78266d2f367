"""Bands on the sampled route from a few representative data sets, in place of hundreds of toys.

Thousands of toys are simulated and ranked: by their count if there is one bin, and otherwise by
approximate posteriors. The sampler runs on a toy at each level of the bands. Those runs calibrate
the approximation, and the bands are the quantiles of the calibrated results of all toys.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from heprefprior._notes import Note
from heprefprior._parallel import Runner
from heprefprior._threads import one_blas_thread
from heprefprior._types import Array, Indices
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.toys import simulate
from heprefprior.model.binned import Model
from heprefprior.results.expected import Region
from heprefprior.studies.asimov.calibration import calibrated
from heprefprior.studies.asimov.coupling import coupling_quantiles
from heprefprior.studies.asimov.laplace import Toys, approximate_quantiles
from heprefprior.studies.asimov.reduced import Moments, Reduced, reductions, relative_yields
from heprefprior.studies.bands import (
    LEVELS,
    Bands,
    level_error,
    quantile_error,
    ranks,
    result_errors,
    results,
)
from heprefprior.studies.constrained import simulate_constrained, with_measurements
from heprefprior.studies.ensemble import Solved, Study, generator, run_warnings, solved

_TOYS = (512, 4096)  # the most leave an error of about 1.5% at ±2σ, and the least of 4%
_COUNTS = 2**19  # toys times bins
_FEW_DIRECTIONS = 8  # with more, the fits of all toys would take longer than a run of the sampler
_ONE_BIN_TOYS = (2**14, 2**18)  # these cost no fit, and must place the steps between whole counts
_ONE_BIN_DRAWS = 2**21  # toys times parameters
_REPLICAS = 128  # of the calibration; they fix its error to 6%
# With several bins the runs are pooled, and the toys' noise exceeds theirs, so each may be rough.
_ROUGHER = 4.0
_ROUGHEST = 0.02
# More runs are made while the calibration's relative errors exceed these, for each of the results.
# They are about half those of the default number of sampled toys.
_GOALS = np.array([[0.05], [0.075], [0.06]])
# A median or a 68% interval may jump between two modes, and no number of runs would pin it down.
_SIGNED_GOALS = np.array([[0.05], [np.inf], [np.inf], [0.05]])
_MORE_RUNS = 4
_MOST_RUNS = 20
_LARGE_ERROR = 0.1  # relative; the default number of sampled toys does about as well
_LIMIT, _MEDIAN, _WIDTH, _LOWER = range(4)
_AT_EACH_LEVEL = [(_LIMIT, level) for level in range(LEVELS.size)]
# With several bins, toys of one limit differ. These runs measure by how much.
_ACROSS = [(_WIDTH, 0), (_MEDIAN, 2), (_WIDTH, 4)]
_SIGNED = [(_LOWER, 0), (_LOWER, 2), (_LOWER, 4), (_WIDTH, 2)]


@dataclass(frozen=True)
class _Scale:
    """On which results are calibrated: ln x or, with a width, arsinh((x − centre)/width)."""

    centre: float = 0.0
    width: float = 0.0

    def logs(self, x: Array) -> Array:
        return np.asarray(np.arcsinh((x - self.centre) / self.width) if self.width else np.log(x))

    def values(self, logs: Array) -> Array:
        return np.asarray(self.centre + self.width * np.sinh(logs) if self.width else np.exp(logs))

    def unit(self, x: Array) -> Array:
        """What an error is relative to."""
        return np.asarray(np.hypot(x - self.centre, self.width))


@dataclass(frozen=True, eq=False)
class _Ranked:
    """The distinct data sets among equally probable toys."""

    counts: Array
    """(data sets, bins). Toys that the data constrain have their measurements after the bins."""
    of_toys: Indices
    """The data set of each toy."""
    simulated: int
    """How many toys were simulated. Those of one bin are thinned evenly afterwards."""
    logs: Array
    """The approximate results on their `scales`, (results, data sets). Zero for `one_bin`."""
    keys: Array
    """What ranks the data sets for each of those results."""
    warnings: tuple[str, ...] = ()
    scales: tuple[_Scale, ...] = (_Scale(),) * 3
    one_bin: bool = False
    """Whether there is one count, with which all results rise."""

    @property
    def below(self) -> Array:
        """The cumulative probability of the toys, in any order."""
        return np.arange(1, self.of_toys.size + 1) / self.of_toys.size

    def intervals(self, keys: Array) -> tuple[Array, Array]:
        """The probabilities at which each data set begins and ends, if `keys` rank them."""
        ranked = np.sort(keys[self.of_toys])
        starts, stops = np.searchsorted(ranked, keys), np.searchsorted(ranked, keys, "right")
        return starts / ranked.size, stops / ranked.size

    def representative(self, keys: Array, level: float, run: list[int]) -> list[int]:
        """The data set nearest to a level among those not yet run, if that can tell anything."""
        starts, stops = self.intervals(keys)
        distance = np.maximum(starts - level, level - stops)
        if self.one_bin and distance.argmin() in run:
            return []
        distance[run] = np.inf
        return [int(distance.argmin())] if len(run) < distance.size else []


def _ranked_toys(study: Study, rng: np.random.Generator) -> _Ranked:
    if study.data is not None:
        return _ranked_constrained_toys(study, study.data, rng)
    compiled = Compiled(study.model)
    yields = compiled.yields
    if yields.size == 1 and study.model._linear:
        toys = int(np.clip(_ONE_BIN_DRAWS // (len(yields.names) + 1), *_ONE_BIN_TOYS))
        ordered = np.sort(simulate(compiled, study.value, toys, rng)[:, 0])
        kept = ordered[((np.arange(_TOYS[1]) + 0.5) * toys / _TOYS[1]).astype(np.intp)]
        counts, of_toys = np.unique(kept, return_inverse=True)
        keys = np.tile(counts, (3, 1))
        return _Ranked(counts[:, None], of_toys, toys, np.zeros_like(keys), keys, one_bin=True)
    draw = partial(compiled.prior.draw_for_toys, compiled.yields.centre, rng=rng)
    reduced = _reductions(study, compiled, draw)
    toys = int(np.clip(_COUNTS // yields.size, *_TOYS))
    if (reduced[0].directions if reduced else yields.size) > _FEW_DIRECTIONS:
        toys = min(toys, _TOYS[1] // 2)
    every = simulate(compiled, study.value, toys, rng)
    rows = np.ascontiguousarray(every).view(f"V{every[0].nbytes}").ravel()
    _, first, of_toys = np.unique(rows, return_index=True, return_inverse=True)
    logs, scales = _approximate_logs(study, compiled, draw, reduced, every, None, rng)
    return _Ranked(every[first], of_toys, toys, logs[:, first], logs[:, first], scales=scales)


def _ranked_constrained_toys(study: Study, data: Model, rng: np.random.Generator) -> _Ranked:
    """The approximation has the priors of the mean toy, and each toy's own scale its yields."""
    toys = int(np.clip(_COUNTS // data.size, _TOYS[0], _TOYS[1] // 2))
    rows, warnings = simulate_constrained(data, study.value, toys, study.options, rng)
    counts, measured = np.split(rows, [data.size], axis=1)
    middle = measured.mean(axis=0)
    compiled = Compiled(with_measurements(study.model, middle))
    draw = partial(compiled.prior.draw_for_toys, middle, rng=rng)
    reduced = _reductions(study, compiled, draw)
    logs, scales = _approximate_logs(study, compiled, draw, reduced, counts, measured, rng)
    return _Ranked(rows, np.arange(toys), toys, logs, logs, warnings, scales)


def _reductions(
    study: Study, compiled: Compiled, draw: Callable[[int], Array]
) -> tuple[Moments, list[Reduced]] | None:
    """None for a coupling, which they do not describe."""
    if not study.model._linear:
        return None
    return reductions(compiled.yields, compiled.rates, draw, study.value)


def _approximate_logs(
    study: Study,
    compiled: Compiled,
    draw: Callable[[int], Array],
    reduced: tuple[Moments, list[Reduced]] | None,
    counts: Array,
    measured: Array | None,
    rng: np.random.Generator,
) -> tuple[Array, tuple[_Scale, ...]]:
    yields, rates = compiled.yields, compiled.rates
    if reduced is None:
        quantiles = coupling_quantiles(study, yields, rates, draw, counts, measured)
    else:
        factors = None if measured is None else relative_yields(yields, rates, measured.T)
        quantiles = approximate_quantiles(
            *reduced,
            Toys(counts, factors),
            method=study.method,
            value=study.value,
            probabilities=study.probabilities,
            rng=rng,
        )
    found = results(quantiles)
    scales: tuple[_Scale, ...] = (_Scale(),) * 3
    if study.model.parameter.signed:
        line = _Scale(*np.median(found[[_MEDIAN, _WIDTH]], axis=1))
        scales = (line, line, _Scale(), line)
    return np.array([scale.logs(row) for scale, row in zip(scales, found, strict=True)]), scales


def _calibrated_bands(
    toys: _Ranked, run: list[int], found: list[Solved], rng: np.random.Generator
) -> tuple[Bands, Array, Array]:
    """The bands; the calibration's share of their relative errors; and better `keys`."""
    real = results(np.array([one.values for one in found]))
    errors = result_errors(np.array([one.errors for one in found]))
    rankings = toys.keys[:1] if toys.one_bin else toys.keys
    scores = special.ndtri([np.mean(toys.intervals(keys), axis=0) for keys in rankings])
    at, rows, keys = ranks(toys.below), [], []
    for logs, scale, values, own in zip(toys.logs, toys.scales, real, errors, strict=True):
        replicas = calibrated(
            logs,
            scores,
            np.array(run),
            scale.logs(values),
            own / scale.unit(values),
            scatter=not toys.one_bin,
            replicas=_REPLICAS,
            rng=rng,
        )
        keys.append(replicas.mean(axis=0))
        ranked = np.sort(replicas[:, toys.of_toys], axis=1)
        middle = scale.values(ranked.mean(axis=0))
        noise = quantile_error(middle, toys.below, level_error(toys.simulated))
        misfit = ranked[:, at].std(axis=0)
        rows.append((middle[at], np.hypot(noise, scale.unit(middle[at]) * misfit), misfit))
    values, errors, misfit = np.swapaxes(rows, 0, 1)
    return Bands(values, errors), misfit, np.array(keys)


def representative_bands(
    study: Study, runner: Runner, cl: float
) -> tuple[Bands, Region | None, tuple[str, ...]]:
    """The bands; a signed parameter's region for the mean counts; and the warnings."""
    each, signed = study.options.precision, study.model.parameter.signed
    if study.model.size > 1 or study.data is not None or not study.model._linear:
        # A signed parameter's precision is relative to the length of the interval, not to an end.
        each = max(min(_ROUGHER * each, _ROUGHEST) / (1 + signed), each)
    solver = study.solver(each)
    rng = generator(study, 0, 0)
    with one_blas_thread():
        toys = _ranked_toys(study, rng)
    run: list[int] = []
    found: list[Solved] = []
    keys, targets = (
        toys.keys,
        _AT_EACH_LEVEL + ([] if toys.one_bin else _SIGNED if signed else _ACROSS),
    )
    goals = _SIGNED_GOALS if signed else _GOALS
    while True:
        for result, level in targets:
            run += toys.representative(keys[result], LEVELS[level], run)
        tasks = [(index, toys.counts[run[index], None]) for index in range(len(found), len(run))]
        if not tasks:
            break
        parts = runner.map(partial(solved, solver, study), tasks, title="Representative data")
        found += [one for part in parts for one in part]
        with one_blas_thread():
            bands, misfit, keys = _calibrated_bands(toys, run, found, rng)
        # More runs would each spend the whole budget again.
        if len(run) >= _MOST_RUNS or not all(one.converged for one in found):
            break
        excess = misfit / np.maximum(goals, 2 * each)
        if excess.max() <= 1:
            break
        worst = np.argsort(-excess, axis=None)[:_MORE_RUNS]
        targets = [divmod(int(place), LEVELS.size) for place in worst]

    region = None
    if signed:
        means = study.model.expected(study.value) if study.data is None else toys.counts.mean(0)
        posterior = study.solver(study.options.precision)(means, study.options.seed)
        region = tuple(posterior.region(cl))
        found.append(Solved.of(posterior, study))
    misfit = misfit[np.isfinite(goals[:, 0])]
    warnings = toys.warnings + run_warnings(study.method, found, "representative data sets")
    if len(run) >= _MOST_RUNS and misfit.max() > _LARGE_ERROR:
        note = Note(
            "rough-bands",
            "After {runs} runs of the sampler, the expected bands have errors of up to {error:.0%}",
            treatment="Toys can do better" if study.model._linear else "",
            numbers={"runs": len(run), "error": misfit.max()},
        )
        warnings += (note,)
    return bands, region, warnings
