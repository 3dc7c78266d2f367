"""Posterior quantiles over repeated experiments: what expected limits and coverage are made of."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from heprefprior._notes import NOT_CONVERGED, OTHER, Note, as_note
from heprefprior._parallel import Runner
from heprefprior._types import Array, Method
from heprefprior.engines import exact
from heprefprior.engines.api import exact_bins, solve_one
from heprefprior.engines.options import Options
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.edits import with_observed
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.results.posterior import Posterior
from heprefprior.studies.checks import SAMPLED_TOYS, number_of_toys
from heprefprior.studies.constrained import simulate_constrained, with_measurements
from heprefprior.studies.replications import repeated, scaled

if TYPE_CHECKING:
    from heprefprior.engines.sampled.chain.problem import SimulatedPrior

CONSTRAINED_EXACT_TOYS = 1000
"""Each has priors of its own, so they share no table."""
MAX_CONSTRAINED_VALUES = 20_000_000
"""Toys times bins and parameters, which are all kept at once if the data constrain the toys."""

# Noise on each toy widens a band in quadrature: this much adds under 1% to a typical width.
_LOOSEST_PRECISION = 0.03
_SAMPLED_TOYS_IN_A_TASK = 4
_EXACT_TOYS_IN_A_TASK = 50


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Experiments, each with the same few quantiles of its posterior."""

    kind: Literal["toys", "sum"]
    route: Literal["exact", "sampled"]
    values: Array
    """(experiments, probabilities), like their numerical or Monte Carlo `errors`."""
    errors: Array
    weights: Array
    """The probability of each experiment, (experiments,)."""
    warnings: tuple[str, ...] = ()
    granularity: float = 0.0
    """The largest probability of several counts that a sum takes as one."""

    @property
    def toys(self) -> int:
        return self.weights.size if self.kind == "toys" else 0


@dataclass(frozen=True, eq=False)
class ToySolver:
    """A picklable function from a toy and a seed to the posterior, on either route.

    A toy is its counts, and then the measured values that move the priors, if it has any.
    """

    model: Model
    method: Method
    options: Options
    information: "SimulatedPrior | None"
    """Method 2's prior, if all toys share it."""

    def __call__(self, toy: Array, seed: int) -> Posterior:
        counts, measured = np.split(toy, [self.model.size])
        model = with_measurements(self.model, measured) if measured.size else self.model
        options = replace(self.options, seed=int(seed), progress=False, one_of_many=True)
        return solve_one(with_observed(model, counts), self.method, options, self.information)


@dataclass(frozen=True, eq=False)
class Study:
    """The quantiles wanted of one method's posteriors, for experiments made at σ = `value`."""

    model: Model
    method: Method
    options: Options
    value: float
    probabilities: Array
    data: Model | None = None
    """The model with the counts that constrain the toys' nuisance parameters, if any do."""

    def solver(self, precision: float) -> ToySolver:
        """What finds the posterior of each toy, to this `precision`."""
        information = None
        if self.method == "method2" and self.data is None and self.model._linear:
            from heprefprior.engines.toys import method2_prior  # it needs the sampler

            information = method2_prior(self.model, self.value, self.options)
        options = replace(self.options, precision=precision)
        return ToySolver(self.model, self.method, options, information)

    def ensemble(self, runner: Runner, toys: int | None, replications: int = 1) -> Ensemble:
        """A sum over all counts where there is only one, and toys otherwise.

        Replications share their nuisance parameters, so their counts add up. Under Method 2 each
        has its own, and their marginal likelihoods are multiplied.
        """
        if self.method != "method2" and replications > 1:
            return replace(self, model=scaled(self.model, replications)).ensemble(runner, toys)
        bins = exact_bins(self.model, self.options)
        if self.data is not None:
            return self._constrained_toys(self.data, runner, toys, sampled=bins is None)
        toys = number_of_toys(toys, bins is None)
        if bins is None:
            study = replace(self, model=repeated(self.model, replications))
            work = partial(_simulated_and_solved, study._rough_solver(toys), study)
            parts = runner.map(work, _batches(toys, _SAMPLED_TOYS_IN_A_TASK), title="Toys")
            return self._gathered(parts, "sampled")
        if replications == 1 and np.count_nonzero(bins.efficiency) == 1:
            weights, granularity, values, errors = exact.all_counts(
                bins, self.value, self.method, self.probabilities
            )
            return Ensemble("sum", "exact", values, errors, weights, granularity=granularity)
        tasks = _batches(toys, exact.toys_at_once(bins, self.value, replications))
        batches = runner.map(partial(_exact_toys, bins, replications, self), tasks, title="Toys")
        values, errors = np.hstack(batches)
        return Ensemble("toys", "exact", values, errors, np.full(toys, 1 / toys))

    def _rough_solver(self, toys: int) -> ToySolver:
        """The toys' Monte Carlo errors average out, so each may be rougher than their median."""
        wanted = self.options.precision
        return self.solver(max(min(wanted * math.sqrt(toys) / 2, _LOOSEST_PRECISION), wanted))

    def _constrained_toys(
        self, data: Model, runner: Runner, toys: int | None, *, sampled: bool
    ) -> Ensemble:
        toys = toys or (SAMPLED_TOYS if sampled else CONSTRAINED_EXACT_TOYS)
        if toys * (each := data.size + len(data._yields.names)) > MAX_CONSTRAINED_VALUES:
            raise InputError(
                f"{toys:,} toys of {each:,} bins and nuisance parameters are more than the limit "
                f"of {MAX_CONSTRAINED_VALUES:.0e} values. Ask for fewer toys"
            )
        rng = generator(self, 0, 0)
        rows, warnings = simulate_constrained(data, self.value, toys, self.options, rng)
        size = _SAMPLED_TOYS_IN_A_TASK if sampled else _EXACT_TOYS_IN_A_TASK
        tasks = list(enumerate(np.split(rows, range(size, toys, size))))
        parts = runner.map(partial(solved, self._rough_solver(toys), self), tasks, title="Toys")
        return self._gathered(parts, "sampled" if sampled else "exact", *warnings)

    def _gathered(
        self, parts: list[list["Solved"]], route: Literal["exact", "sampled"], *warnings: str
    ) -> Ensemble:
        found = [one for part in parts for one in part]
        values, errors = np.array([one[:2] for one in found]).swapaxes(0, 1)
        weights = np.full(len(found), 1 / len(found))
        warnings += run_warnings(self.method, found, "toys")
        return Ensemble("toys", route, values, errors, weights, warnings)


def _batches(toys: int, size: int) -> list[tuple[int, int]]:
    """The number and size of each task. They fix the random numbers, whoever runs them."""
    return list(enumerate(min(size, toys - start) for start in range(0, toys, size)))


def generator(study: Study, task: int, stream: int) -> np.random.Generator:
    """The random numbers of a task: stream 0 makes its toys, and stream 1 seeds their runs."""
    return np.random.default_rng(
        np.random.SeedSequence(study.options.seed, spawn_key=(stream, task))
    )


def _exact_toys(bins: GammaBins, replications: int, study: Study, task: tuple[int, int]) -> Array:
    """Quantiles and their errors, (2, toys, probabilities)."""
    index, toys = task
    counts = exact.simulate(bins, study.value, (toys, replications), generator(study, index, 0))
    return np.array(exact.quantiles(bins, counts, study.method, study.probabilities))


class Solved(NamedTuple):
    """One run of the sampler: its quantiles and their errors, (probabilities,) each."""

    values: Array
    errors: Array
    converged: bool
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, found: Posterior, study: Study) -> "Solved":
        return cls(
            found.ppf(study.probabilities),
            found.ppf_error(study.probabilities),
            found.diagnostics is None or found.diagnostics.converged,
            found.warnings[len(study.model.warnings) :],
        )


def _simulated_and_solved(solver: ToySolver, study: Study, task: tuple[int, int]) -> list[Solved]:
    from heprefprior.engines.sampled.binned.compiled import Compiled
    from heprefprior.engines.toys import simulate

    index, toys = task
    counts = simulate(Compiled(study.model), study.value, toys, generator(study, index, 0))
    return solved(solver, study, (index, counts))


def solved(solver: ToySolver, study: Study, task: tuple[int, Array]) -> list[Solved]:
    """A run on each of the task's toys. Its number fixes their seeds."""
    index, counts = task
    seeds = generator(study, index, 1).integers(2**62, size=len(counts))
    return [Solved.of(found, study) for found in map(solver, counts, seeds)]


def run_warnings(method: Method, runs: Sequence[Solved], what: str) -> tuple[str, ...]:
    """The first warning of each kind, and one that counts the runs that did not converge."""
    first: dict[str, str] = {}
    reasons = []
    for run in runs:
        for note in map(as_note, run.warnings):
            if not run.converged and note.kind in (NOT_CONVERGED, OTHER):
                reasons.append(note.unprefixed())
            else:
                first.setdefault(note if note.kind == OTHER else note.kind, note)
    if failed := sum(not run.converged for run in runs):
        problem = f"NOT CONVERGED for {{failed:,}} of {{runs:,}} {what}, which are kept."
        problem += f" The first: {reasons[0]}" if reasons else ""
        numbers = {"failed": failed, "runs": len(runs)}
        first[NOT_CONVERGED] = Note(NOT_CONVERGED, problem, numbers=numbers).prefixed(method)
    return tuple(first.values())
