"""Drawing until each method has its precision, or until the budget ends.

A run starts with one tempered population, and lengthens its chains. If that stops helping, the
chains are held in separate modes. More independent populations then follow, with short chains.
"""

import itertools
from collections.abc import Callable, Generator, Mapping
from contextlib import AbstractContextManager, closing

import numpy as np

from heprefprior._progress import progress_bar
from heprefprior._types import Array, Method
from heprefprior.engines.options import DEFAULT_PRECISION, Options
from heprefprior.engines.sampled.budget import Clock, OutOfTime, budget, out_of_draws, out_of_time
from heprefprior.engines.sampled.chain.accumulation import MANY_CHAINS, Accumulator, deviations
from heprefprior.engines.sampled.chain.batches import batches
from heprefprior.engines.sampled.chain.estimate import LEVELS
from heprefprior.engines.sampled.chain.mixing import most_r_hat
from heprefprior.engines.sampled.chain.problem import Joint, LatestDraws, Observer, Prescription
from heprefprior.engines.sampled.chain.progress import Progress, Sampled
from heprefprior.engines.sampled.chain.tempering import Start, temper
from heprefprior.errors import HepRefPriorError
from heprefprior.samplers.protocol import Sampler
from heprefprior.samplers.registry import resolve

_BATCH_DRAWS = 1024
_BATCH_NUMBERS = 2_000_000
_LEAST_CHAINS = 256
_LEAST_STEPS = 8  # that `max_draws` must leave each chain
# The chains have stalled if twice the steps leave this much of R-hat² − 1, which they should halve,
# or if the units' errors in some quantile are that strongly correlated between the two halves.
_STALLED, _REMEMBERED = 0.85, 0.8
# So many particles are a sound sample by themselves, and chains that are this slow add little.
_MANY_PARTICLES, _SLOW = 2048, 0.4
_FIRST_STALL = 16  # steps
_SHORTER = 4  # are the chains of later populations


class Run:
    """What the methods of one call share: the budget, and the start of each joint density."""

    def __init__(self, options: Options, observer: Observer | None = None) -> None:
        self._observer = observer
        self.options, self._clock = options, Clock(options.max_seconds)
        self.precision = options.precision
        self._starts: dict[Joint, Start] = {}

    def start(self, joint: Joint) -> Start:
        if joint not in self._starts:
            with self.in_time() as clock:
                self._starts[joint] = temper(joint, self._generator(0, 0), clock)
        return self._starts[joint]

    def in_time(self) -> AbstractContextManager[Clock]:
        """For work that has no result unless it is finished."""
        return budget(self.options, self._clock)

    def posteriors(
        self, prescriptions: Mapping[Method, Prescription]
    ) -> dict[Method, Sampled | HepRefPriorError]:
        """Methods that share a joint density share its draws."""
        results: dict[Method, Sampled | HepRefPriorError] = {}
        for joint in dict.fromkeys(given.joint for given in prescriptions.values()):
            group = {
                method: given for method, given in prescriptions.items() if given.joint is joint
            }
            with progress_bar(f"Sampling {', '.join(group)}", show=self.options.progress) as bar:
                results |= self._together(joint, group, bar)
        return results

    def _generator(self, population: int, purpose: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64([self.options.seed, 0, population, purpose]))

    def _together(
        self,
        joint: Joint,
        prescriptions: Mapping[Method, Prescription],
        advance: Callable[[float], None],
    ) -> dict[Method, Sampled | HepRefPriorError]:
        options, (name, sampler) = self.options, resolve(self.options.sampler)
        try:
            start = self.start(joint)
        except HepRefPriorError as error:
            if type(error) is not HepRefPriorError:
                raise
            return dict.fromkeys(prescriptions, error)
        sums = Accumulator(start, name)
        running = {
            m: Progress(given, sums, name, options, self._observer)
            for m, given in prescriptions.items()
        }
        results: dict[Method, Sampled | HepRefPriorError] = {}
        end = f"The sampler {name!r} stopped of its own accord"
        try:
            with closing(self._draws(start, name, sampler, sums)) as draws:
                for latest, weights in draws:
                    for method, progress in list(running.items()):
                        if (result := progress.update(latest, weights, self._clock)) is not None:
                            results[method] = result
                            del running[method]
                    if not running:
                        break
                    if sums.draws + latest.value.size > options.max_draws:
                        end = out_of_draws(options)
                        break
                    advance(min(progress.fraction for progress in running.values()))
                    self._clock.check()
        except OutOfTime:
            end = out_of_time(options)
        return results | {method: progress.give_up(end) for method, progress in running.items()}

    def _draws(
        self, start: Start, name: str, sampler: Sampler, sums: Accumulator
    ) -> Generator[tuple[LatestDraws, Array], None, None]:
        """Add the batches of one population after another to the sums, until the sampler ends."""
        most, stall, length = self.options.max_draws, _Stall(start, sums, self.precision), 0.0
        size = min(_BATCH_DRAWS, _BATCH_NUMBERS // len(start.joint.names), most)
        # A mode that is too small to get a chain matters less to a rougher result.
        chains = start.joint.chains * (DEFAULT_PRECISION / self.precision) ** 2
        chains = min(max(chains, _LEAST_CHAINS), max(most // _LEAST_STEPS, _LEAST_STEPS))
        for population in itertools.count():
            target = start.target(self._clock, chains)
            with closing(
                batches(name, sampler, target, self._generator(population, 1), size)
            ) as own:
                for steps in own:
                    given = target._handed_out
                    related = given is not None and given.size == steps.points.shape[1]
                    yield sums.add(steps, start.families[given] if related else None)
                    if sums.steps >= length if length else related and stall.reached():
                        break
                else:
                    return
            length = length or sums.steps / _SHORTER
            sums.restart(_SHORTER)
            start = start.repeated(self._generator(population + 1, 0), self._clock)


class _Stall:
    """Tells when longer chains no longer help. It does not depend on the methods asked for."""

    def __init__(self, start: Start, sums: Accumulator, precision: float) -> None:
        self._sums, self._weighting = sums, start.joint.weighting
        self._mixed = most_r_hat(precision) ** 2 - 1
        # A start that took many stages is costly to repeat, and its chains may just be slow.
        self._next = max(_FIRST_STALL, 2 * len(start.ladder))
        # A signed parameter often has two modes, which chains cross between now and then.
        sound = start.particles.shape[1] >= _MANY_PARTICLES or any(start.joint.signed)
        self._slow = _SLOW if sound else np.inf
        self._masses: list[Array] = []
        self._excess = np.inf

    def reached(self) -> bool:
        sums = self._sums
        if sums.steps < self._next or sums.chains < MANY_CHAINS:
            return False
        masses = [histogram.by_unit[self._weighting].copy() for histogram in sums.histograms]
        excess = sums.mixing.r_hat()[0] ** 2 - 1
        stalled = excess > max(min(_STALLED * self._excess, self._slow), self._mixed)
        for earlier, total in zip(self._masses, masses, strict=False):
            (cdf, first), (_, second) = deviations(earlier), deviations(total - earlier)
            first, second = (parts[:, np.searchsorted(cdf, LEVELS)] for parts in (first, second))
            sizes = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0) + 1e-300
            stalled |= ((first * second).sum(axis=0) / sizes).max() > _REMEMBERED
        self._next, self._masses, self._excess = 2 * sums.steps, masses, excess
        return bool(stalled) and sums.mixing.moving()
