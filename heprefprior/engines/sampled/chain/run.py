"""Drawing until each method has its precision, or until the budget ends."""

from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial

import numpy as np

from heprefprior._progress import progress_bar
from heprefprior._types import Method
from heprefprior.engines.options import Options
from heprefprior.engines.sampled.chain.accumulation import Accumulator
from heprefprior.engines.sampled.chain.batches import stream
from heprefprior.engines.sampled.chain.estimate import LIMIT, Estimate, Sampled, relative_error
from heprefprior.engines.sampled.chain.problem import (
    Clock,
    Joint,
    LatestDraws,
    OutOfTime,
    Prescription,
    SimulatedPrior,
)
from heprefprior.errors import HepRefPriorError
from heprefprior.samplers.registry import resolve

_PIECE_DRAWS = 1024
_PIECE_NUMBERS = 2_000_000
# If this many pieces leave the variance that many times too large, thorough lines are tried.
_TRIAL_PIECES, _FAR = 3, 4.0
# The errors are worked out again when the work done has grown by this factor.
_CHECK_GROWTH = 1.08


class _Progress:
    """One method's way to its precision. It sees the same draws whichever others run beside it."""

    def __init__(
        self, recipe: Prescription, tally: Accumulator, sampler: str, options: Options
    ) -> None:
        self._recipe, self._tally, self._sampler, self._options = recipe, tally, sampler, options
        self._factor: SimulatedPrior | None = None
        self._refining = False
        self._next_check = 0.0
        self.fraction = 0.0

    def update(self, piece: LatestDraws, clock: Clock) -> Sampled | None:
        recipe, tally, goal = self._recipe, self._tally, self._options.precision
        if recipe.factor is not None and self._factor is None:
            rng = np.random.default_rng([self._options.seed, 1])
            factor = recipe.factor(partial(tally.quantiles, recipe.weighting), rng)
            if not factor.cost:
                factor.refine(piece, clock)
            self._factor = factor
        elif self._factor is not None and self._refining:
            self._factor.refine(piece, clock)
        factor_cost = self._factor.cost if self._factor else 0.0
        if tally.draws + factor_cost < self._next_check:
            return None
        self._next_check = (tally.draws + factor_cost) * _CHECK_GROWTH

        estimate = Estimate(recipe, tally, self._factor)
        of_draws, of_factor = estimate.limit_variances()
        self.fraction = min(goal**2 / (of_draws + of_factor + 1e-300), 0.99)
        doubts = bool(self._factor and self._factor.problems())
        short = of_draws + of_factor > goal**2
        # Work goes where it buys more: a variance falls as one over the work spent on it.
        better = of_factor * tally.draws > of_draws * factor_cost or of_factor > 0.8 * goal**2
        self._refining = doubts or (short and better)
        if short or doubts or estimate.mixing_problems():
            return None
        density = estimate.density()
        if relative_error(density) > goal:
            self._refining = of_factor > of_draws
            return None
        return estimate.finish(density, self._sampler, self._options, "")

    def give_up(self, end: str) -> Sampled | HepRefPriorError:
        if not self._tally.draws or (self._recipe.factor is not None and self._factor is None):
            return HepRefPriorError(f"NOT CONVERGED: there is no estimate at all yet. {end}")
        estimate = Estimate(self._recipe, self._tally, self._factor)
        return estimate.finish(estimate.density(), self._sampler, self._options, end)


def run(
    recipes: Mapping[Method, Prescription], options: Options
) -> dict[Method, Sampled | HepRefPriorError]:
    """Methods whose recipes share a joint density share its draws."""
    results: dict[Method, Sampled | HepRefPriorError] = {}
    clock = Clock(options.max_seconds)
    for joint in dict.fromkeys(recipe.joint for recipe in recipes.values()):
        group = {method: recipe for method, recipe in recipes.items() if recipe.joint is joint}
        with progress_bar(f"Sampling {', '.join(group)}", show=options.progress) as advance:
            results |= _run_together(group, options, clock, advance)
    return results


def _run_together(
    recipes: Mapping[Method, Prescription],
    options: Options,
    clock: Clock,
    advance: Callable[[float], None],
) -> dict[Method, Sampled | HepRefPriorError]:
    joint = next(iter(recipes.values())).joint
    name, sampler = resolve(options.sampler)
    tally = Accumulator(joint, name)
    running = {m: _Progress(recipe, tally, name, options) for m, recipe in recipes.items()}
    results: dict[Method, Sampled | HepRefPriorError] = {}
    size = min(_PIECE_DRAWS, _PIECE_NUMBERS // len(joint.names), options.max_draws)
    end = f"The sampler {name!r} stopped of its own accord."
    try:
        rng = np.random.default_rng([options.seed, 0])
        with closing(stream(name, sampler, joint.target(clock), rng, size)) as pieces:
            for done, steps in enumerate(pieces, start=1):
                piece = tally.add(steps)
                for method, progress in list(running.items()):
                    if (result := progress.update(piece, clock)) is not None:
                        results[method] = result
                        del running[method]
                if not running:
                    break
                if tally.draws + piece.value.size > options.max_draws:
                    end = f"The run reached max_draws = {options.max_draws:,}; raise it."
                    break
                if done == _TRIAL_PIECES and _far_to_go(joint, tally, options):
                    tally.try_thorough(steps, LIMIT)
                advance(min(progress.fraction for progress in running.values()))
                clock.check()
    except OutOfTime:
        end = f"The run reached max_seconds = {options.max_seconds:g}; raise it."
    return results | {method: progress.give_up(end) for method, progress in running.items()}


def _far_to_go(joint: Joint, tally: Accumulator, options: Options) -> bool:
    """Whether costlier lines could pay. It must not depend on which methods were asked for."""
    if not tally.histograms("method1").any():
        return False
    variance = Estimate(Prescription(joint, "method1", 1.0, np.inf), tally, None).limit_variances()[
        0
    ]
    return variance > _FAR * options.precision**2
