"""Bands on the sampled route from a few representative data sets, in place of hundreds of toys.

Thousands of toys are simulated and ranked: by their count if there is one bin, and otherwise by
approximate posteriors. The sampler runs on a toy at each level of the bands. Those runs calibrate
the approximation, and the bands are the quantiles of the calibrated results of all toys.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from heprefprior._notes import Note
from heprefprior._parallel import Runner
from heprefprior._types import Array, Indices
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.threads import one_blas_thread
from heprefprior.engines.toys import draw_nuisances, simulate
from heprefprior.model.binned import Model
from heprefprior.studies._bands import (
    LEVELS,
    Bands,
    level_error,
    quantile_error,
    ranks,
    result_errors,
    results,
)
from heprefprior.studies._calibration import calibrated
from heprefprior.studies._constrained import free_factors, simulate_constrained, with_measurements
from heprefprior.studies._ensemble import Solved, Study, generator, run_warnings, solved
from heprefprior.studies._laplace import Toys, approximate_quantiles
from heprefprior.studies._reduced import Moments, Reduced, reductions, relative_yields

_TOYS = (512, 4096)  # the most leave an error of about 1.5% at ±2σ, and the least of 4%
_COUNTS = 2**19  # toys times bins
_FEW_DIRECTIONS = 8  # with more, the fits of all toys would take longer than a run of the sampler
_ONE_BIN_TOYS = (2**14, 2**18)  # these cost no fit, and must place the steps between whole counts
_ONE_BIN_DRAWS = 2**21  # toys times parameters
_REPLICAS = 128  # of the calibration; they fix its error to 6%
# With several bins the runs are pooled, and the toys' noise exceeds theirs, so each may be rough.
_ROUGHER = 4.0
_ROUGHEST = 0.02
# More runs are made while the calibration's relative errors exceed these, for the limit, the
# median and the half width. They are about half those of the default number of sampled toys.
_GOALS = np.array([[0.05], [0.075], [0.06]])
_MORE_RUNS = 4
_MOST_RUNS = 20
_LARGE_ERROR = 0.1  # relative; the default number of sampled toys does about as well
_LIMIT, _MEDIAN, _WIDTH = range(3)
_AT_EACH_LEVEL = [(_LIMIT, level) for level in range(LEVELS.size)]
# With several bins, toys of one limit differ. These runs measure by how much.
_ACROSS = [(_WIDTH, 0), (_MEDIAN, 2), (_WIDTH, 4)]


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
    """ln of the approximate limit, median and half width, (3, data sets). Zero for one bin."""
    keys: Array
    """What ranks the data sets for each of those results, (3, data sets)."""
    warnings: tuple[str, ...] = ()

    @property
    def one_bin(self) -> bool:
        return bool(self.counts.shape[1] == 1)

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
    if yields.size == 1:
        toys = int(np.clip(_ONE_BIN_DRAWS // (len(yields.names) + 1), *_ONE_BIN_TOYS))
        ordered = np.sort(simulate(compiled, study.value, toys, rng)[:, 0])
        kept = ordered[((np.arange(_TOYS[1]) + 0.5) * toys / _TOYS[1]).astype(np.intp)]
        counts, of_toys = np.unique(kept, return_inverse=True)
        keys = np.tile(counts, (3, 1))
        return _Ranked(counts[:, None], of_toys, toys, np.zeros_like(keys), keys)
    draw = partial(draw_nuisances, compiled, rng=rng)
    linear, candidates = reductions(yields, compiled.rates, draw, study.value)
    toys = int(np.clip(_COUNTS // yields.size, *_TOYS))
    if linear.directions > _FEW_DIRECTIONS:
        toys = min(toys, _TOYS[1] // 2)
    every = simulate(compiled, study.value, toys, rng)
    rows = np.ascontiguousarray(every).view(f"V{every[0].nbytes}").ravel()
    _, first, of_toys = np.unique(rows, return_index=True, return_inverse=True)
    logs = _approximate_logs(study, linear, candidates, Toys(every), rng)[:, first]
    return _Ranked(every[first], of_toys, toys, logs, logs)


def _ranked_constrained_toys(study: Study, data: Model, rng: np.random.Generator) -> _Ranked:
    """The approximation has the priors of the mean toy, and each toy's own scale its yields."""
    toys = int(np.clip(_COUNTS // data.size, _TOYS[0], _TOYS[1] // 2))
    rows, warnings = simulate_constrained(data, study.value, toys, study.options, rng)
    counts, measured = np.split(rows, [data.size], axis=1)
    middle, free = measured.mean(axis=0), free_factors(data)
    compiled = Compiled(with_measurements(study.model, middle))

    def draw(count: int) -> Array:
        return np.where(free[:, None], middle[:, None], compiled.prior.draw(count, rng))

    linear, candidates = reductions(compiled.yields, compiled.rates, draw, study.value)
    factors = relative_yields(compiled.yields, compiled.rates, measured.T)
    logs = _approximate_logs(study, linear, candidates, Toys(counts, factors), rng)
    return _Ranked(rows, np.arange(toys), toys, logs, logs, warnings)


def _approximate_logs(
    study: Study, linear: Moments, candidates: list[Reduced], toys: Toys, rng: np.random.Generator
) -> Array:
    quantiles = approximate_quantiles(
        linear,
        candidates,
        toys,
        method=study.method,
        value=study.value,
        probabilities=study.probabilities,
        rng=rng,
    )
    return np.log(results(quantiles))


def _calibrated_bands(
    toys: _Ranked, run: list[int], found: list[Solved], rng: np.random.Generator
) -> tuple[Bands, Array, Array]:
    """The bands; the calibration's share of their relative errors; and better `keys`."""
    real = results(np.array([one.values for one in found]))
    errors = result_errors(np.array([one.errors for one in found])) / real
    rankings = toys.keys[:1] if toys.one_bin else toys.keys
    scores = special.ndtri([np.mean(toys.intervals(keys), axis=0) for keys in rankings])
    at, rows, keys = ranks(toys.below), [], []
    for logs, values, relative in zip(toys.logs, real, errors, strict=True):
        replicas = calibrated(
            logs,
            scores,
            np.array(run),
            np.log(values),
            relative,
            scatter=not toys.one_bin,
            replicas=_REPLICAS,
            rng=rng,
        )
        keys.append(replicas.mean(axis=0))
        ranked = np.sort(replicas[:, toys.of_toys], axis=1)
        middle = np.exp(ranked.mean(axis=0))
        noise = quantile_error(middle, toys.below, level_error(toys.simulated))
        rows.append((middle[at], noise, ranked[:, at].std(axis=0)))
    values, noise, misfit = np.swapaxes(rows, 0, 1)
    return Bands(values, np.hypot(noise, values * misfit)), misfit, np.array(keys)


def representative_bands(study: Study, runner: Runner) -> tuple[Bands, tuple[str, ...]]:
    """The bands, and the warnings about them."""
    each = study.options.precision
    if study.model.size > 1 or study.data is not None:
        each = max(min(_ROUGHER * each, _ROUGHEST), each)
    solver = study.solver(each)
    rng = generator(study, 0, 0)
    with one_blas_thread():
        toys = _ranked_toys(study, rng)
    run: list[int] = []
    found: list[Solved] = []
    keys, targets = toys.keys, _AT_EACH_LEVEL + ([] if toys.one_bin else _ACROSS)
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
        excess = misfit / np.maximum(_GOALS, 2 * each)
        if excess.max() <= 1:
            break
        worst = np.argsort(-excess, axis=None)[:_MORE_RUNS]
        targets = [divmod(int(place), LEVELS.size) for place in worst]

    warnings = toys.warnings + run_warnings(study.method, found, "representative data sets")
    if len(run) >= _MOST_RUNS and misfit.max() > _LARGE_ERROR:
        note = Note(
            "rough-bands",
            "After {runs} runs of the sampler, the expected bands have errors of up to {error:.0%}",
            treatment="Toys can do better",
            numbers={"runs": len(run), "error": misfit.max()},
        )
        warnings += (note,)
    return bands, warnings
