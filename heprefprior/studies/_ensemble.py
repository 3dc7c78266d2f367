"""Posterior quantiles over repeated experiments: what expected limits and coverage are made of."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from heprefprior._checks import number, whole
from heprefprior._parallel import Runner
from heprefprior._types import Array, Method
from heprefprior.engines import exact
from heprefprior.engines.api import exact_bins
from heprefprior.engines.options import Options
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.build import MAX_COUNT
from heprefprior.model.edits import with_observed
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.studies._replicas import repeated, scaled

if TYPE_CHECKING:
    from heprefprior.engines.toys import ToySolver

EXACT_TOYS = 10_000
SAMPLED_TOYS = 200
MAX_TOYS = 1_000_000
MAX_SAMPLED_TOYS = 100_000
MAX_COUNTS = 1e9
"""Toys times replications times bins."""
MAX_REPLICATED_BINS = 100_000
"""Replications times bins, for Method 2."""
MAX_SAMPLED_REPLICATED_BINS = 2_000

# Noise on each toy widens a band in quadrature: this much adds under 1% to a typical width.
_LOOSEST_PRECISION = 0.03
_SAMPLED_TOYS_IN_A_TASK = 4


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Experiments, each with the same few quantiles of its posterior."""

    kind: Literal["toys", "sum", "asimov"]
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


def checked(model: Model, true_value: float) -> tuple[Model, float]:
    """The model without its data, and the true value as a float."""
    if not isinstance(model, Model):
        raise InputError(
            f"studies need a binned Model, not {type(model).__name__}; a reader such as "
            "heprefprior.load makes one"
        )
    value = number(true_value, "true_value", above=-math.inf)
    if value < 0:
        raise InputError(f"true_value must not be negative; got {true_value!r}")
    return with_observed(model, None), value


def check_size(
    model: Model, method: Method, options: Options, value: float, toys: int | None, copies: int
) -> None:
    """Refuse a study that is past the limits, before any of it is computed."""
    sampled = exact_bins(model, options) is None
    most = MAX_SAMPLED_TOYS if sampled else MAX_TOYS
    toys = _toys(None if toys is None else whole(toys, "toys", least=2, most=most), sampled)
    separate = copies if method == "method2" else 1
    with np.errstate(over="ignore"):
        largest = model.expected(value).max() * copies / separate
    if not largest <= MAX_COUNT:
        raise InputError(
            f"at true_value {value:g}{f' and {copies:,} replications' * (copies > 1)}, a bin "
            f"expects {largest:.3g} events; the limit is {MAX_COUNT:.0e}"
        )
    most = MAX_SAMPLED_REPLICATED_BINS if sampled else MAX_REPLICATED_BINS
    if separate > 1 and separate * model.size > most:
        raise InputError(
            f"Method 2 keeps replications apart, and {copies:,} of them make "
            f"{copies * model.size:,} bins; this route's limit is {most:,}"
        )
    if toys * separate * model.size > MAX_COUNTS:
        raise InputError(
            f"{toys:,} toys of {separate * model.size:,} bins are more than the limit of "
            f"{MAX_COUNTS:.0e} counts. Ask for fewer toys"
        )


def _toys(toys: int | None, sampled: bool) -> int:
    return int(toys or (SAMPLED_TOYS if sampled else EXACT_TOYS))


@dataclass(frozen=True, eq=False)
class Study:
    """The quantiles wanted of one method's posteriors, for experiments made at σ = `value`."""

    model: Model
    method: Method
    options: Options
    value: float
    probabilities: Array

    def ensemble(self, runner: Runner, toys: int | None, replications: int = 1) -> Ensemble:
        """A sum over all counts where there is only one, and toys otherwise.

        Replications share their nuisance parameters, so their counts add up. Under Method 2 each
        has its own, and their marginal likelihoods are multiplied.
        """
        if self.method != "method2" and replications > 1:
            return replace(self, model=scaled(self.model, replications)).ensemble(runner, toys)
        bins = exact_bins(self.model, self.options)
        toys = _toys(toys, bins is None)
        if bins is None:
            study = replace(self, model=repeated(self.model, replications))
            return study._sampled_toys(runner, toys)
        if replications == 1 and np.count_nonzero(bins.efficiency) == 1:
            weights, granularity, values, errors = exact.all_counts(
                bins, self.value, self.method, self.probabilities
            )
            return Ensemble("sum", "exact", values, errors, weights, granularity=granularity)
        tasks = _batches(toys, exact.toys_at_once(bins, self.value, replications))
        work = partial(_exact_toys, bins, replications, self)
        values, errors = np.hstack(runner.map(work, tasks, title="Toys"))
        return Ensemble("toys", "exact", values, errors, np.full(toys, 1 / toys))

    def of_counts(self, runner: Runner, counts: Array) -> Ensemble:
        """For data sets that stand for the ensemble, (experiments, bins)."""
        bins, weights = exact_bins(self.model, self.options), np.full(len(counts), 1 / len(counts))
        if bins is not None:
            values, errors = exact.quantiles(bins, counts[:, None], self.method, self.probabilities)
            return Ensemble("asimov", "exact", values, errors, weights)
        from heprefprior.engines.toys import toy_solver

        solver = toy_solver(self.model, self.method, self.options, self.value)
        work = partial(_solved, solver, self)
        parts = runner.map(work, list(enumerate(counts[:, None])), title="Asimov data")
        return _joined("asimov", self.method, parts)

    def _sampled_toys(self, runner: Runner, toys: int) -> Ensemble:
        from heprefprior.engines.toys import toy_solver

        # The toys' Monte Carlo errors average out, so each may be rougher than their median.
        wanted = self.options.precision
        each = max(min(wanted * math.sqrt(toys) / 2, _LOOSEST_PRECISION), wanted)
        solver = toy_solver(self.model, self.method, self.options, self.value)
        solver = replace(solver, options=replace(solver.options, precision=each))
        work = partial(_simulated_and_solved, solver, self)
        parts = runner.map(work, _batches(toys, _SAMPLED_TOYS_IN_A_TASK), title="Toys")
        return _joined("toys", self.method, parts)


def _batches(toys: int, size: int) -> list[tuple[int, int]]:
    """The number and size of each task. They fix the random numbers, whoever runs them."""
    return list(enumerate(min(size, toys - start) for start in range(0, toys, size)))


def _generator(study: Study, task: int, stream: int) -> np.random.Generator:
    return np.random.default_rng(
        np.random.SeedSequence(study.options.seed, spawn_key=(stream, task))
    )


def _exact_toys(bins: GammaBins, replications: int, study: Study, task: tuple[int, int]) -> Array:
    """Quantiles and their errors, (2, toys, probabilities)."""
    index, toys = task
    counts = exact.simulate(bins, study.value, (toys, replications), _generator(study, index, 0))
    return np.array(exact.quantiles(bins, counts, study.method, study.probabilities))


class _Solved(NamedTuple):
    values: Array
    errors: Array
    converged: bool
    warnings: tuple[str, ...]


def _simulated_and_solved(
    solver: "ToySolver", study: Study, task: tuple[int, int]
) -> list[_Solved]:
    from heprefprior.engines.toys import simulate

    index, toys = task
    counts = simulate(study.model, study.value, toys, _generator(study, index, 0))
    return _solved(solver, study, (index, counts))


def _solved(solver: "ToySolver", study: Study, task: tuple[int, Array]) -> list[_Solved]:
    index, counts = task
    seeds = _generator(study, index, 1).integers(2**62, size=len(counts))
    return [
        _Solved(
            found.ppf(study.probabilities),
            found.ppf_error(study.probabilities),
            found.diagnostics is None or found.diagnostics.converged,
            found.warnings[len(study.model.warnings) :],
        )
        for found in map(solver, counts, seeds)
    ]


def _joined(
    kind: Literal["toys", "asimov"], method: Method, parts: Sequence[list[_Solved]]
) -> Ensemble:
    solved = [one for part in parts for one in part]
    texts = (text for one in solved for text in one.warnings)
    # Warnings that differ only in their numbers are of one kind, and the first stands for all.
    kinds: dict[str, str] = {}
    for text in texts:
        kinds.setdefault("NOT CONVERGED" if "NOT CONVERGED" in text else _words(text), text)
    if failed := sum(not one.converged for one in solved):
        what = "toys" if kind == "toys" else "Asimov data sets"
        first = kinds.get("NOT CONVERGED", "").partition("NOT CONVERGED: ")[2]
        kinds["NOT CONVERGED"] = (
            f"{method}: NOT CONVERGED for {failed:,} of {len(solved):,} {what}, which are kept. "
            f"The first: {first}"
        )
    values, errors = np.array([one[:2] for one in solved]).swapaxes(0, 1)
    weights = np.full(len(solved), 1 / len(solved))
    return Ensemble(kind, "sampled", values, errors, weights, tuple(kinds.values()))


def _words(text: str) -> str:
    return "".join(letter for letter in text if letter.isalpha())
