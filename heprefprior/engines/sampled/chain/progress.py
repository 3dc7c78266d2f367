"""One method's way to its precision. It sees the same draws whichever others run beside it."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from heprefprior._notes import NOT_CONVERGED, Note
from heprefprior._types import Array
from heprefprior.engines.options import DEFAULT_PRECISION, Options
from heprefprior.engines.sampled.budget import Clock, no_estimate
from heprefprior.engines.sampled.chain.accumulation import Accumulator
from heprefprior.engines.sampled.chain.estimate import Estimate
from heprefprior.engines.sampled.chain.mixing import UNITS
from heprefprior.engines.sampled.chain.moments import PullSums
from heprefprior.engines.sampled.chain.problem import (
    Joint,
    LatestDraws,
    Observer,
    Prescription,
    SimulatedPrior,
)
from heprefprior.errors import HepRefPriorError
from heprefprior.results.density import Density, LineDensity
from heprefprior.results.sampling import Diagnostics, Draws, Pull

_HELD_NUMBERS = 2**23
_ENOUGH_DRAWS = 2**15  # at the default precision
# The errors are worked out again when the draws have grown by what seems to be lacking, but by a
# factor within these.
_CHECK_GROWTH = (1.12, 1.6)
# Where there are many chains, their first steps cost little beside the start, and are always taken.
_MANY_CHAINS, _CHEAP_DRAWS = 256, 12_000
_ROUGH, _QUICK_TOY, _ROUGHER = 0.02, 2048, 3.0  # a precision, a number of draws and a factor


class Handover:
    """Draws are held back while Method 2's prior still improves."""

    def __init__(self, observer: Observer, options: Options) -> None:
        self._observer, self._seed = observer, options.seed
        self._rng = np.random.default_rng([options.seed, 3])
        self._wanted = _ENOUGH_DRAWS * (DEFAULT_PRECISION / options.precision) ** 2
        self._held: list[LatestDraws] = []
        self._numbers = 0
        self._share, self._log_scale = 0.0, 0.0

    def add(self, draws: LatestDraws, prior: SimulatedPrior | None) -> None:
        """The draws' weights lack the `prior`."""
        if self._numbers > _HELD_NUMBERS:
            self.flush(prior)
        self._held.append(draws)
        self._numbers += draws.nuisances.size + 3 * draws.value.size

    def flush(self, prior: SimulatedPrior | None) -> None:
        columns = zip(*(vars(draws).values() for draws in self._held), strict=True)
        values, nuisances, weights, units = (np.concatenate(c, axis=-1) for c in columns)
        self._held, self._numbers = [], 0
        if not self._share:
            self._share = self._wanted / values.size
            self._log_scale = float(np.median(prior.log_factor(values))) if prior else 0.0
        kept = (weights > 0) & (self._rng.random(values.size) < self._share)
        values, weights, units = values[kept], weights[kept], units[kept]
        if prior is not None:
            # Each unit sees its own version of the prior. They average to the estimate, and their
            # scatter carries its error into that of everything that is worked out from the draws.
            modes = prior.error_modes(values)
            shifts = np.random.default_rng([self._seed, 4]).normal(size=(modes.shape[1], UNITS))
            shifts = np.sqrt(UNITS) * (shifts - shifts.mean(axis=1, keepdims=True))
            weights *= np.maximum(1 + np.einsum("dm,md->d", modes, shifts[:, units]), 0)
            weights *= np.exp(prior.log_factor(values) - self._log_scale)
        self._observer.add(values, nuisances[:, kept], weights, units)


@dataclass(frozen=True, eq=False)
class Sampled:
    """What the sampled route adds to a `Posterior`."""

    densities: tuple[Density | LineDensity, ...]
    """One for each parameter of interest, like the next."""
    moment_errors: tuple[tuple[float, float], ...]
    diagnostics: Diagnostics
    pulls: tuple[Pull, ...]
    draws: Draws
    warnings: tuple[Note, ...]
    correlation: tuple[Array, Array]
    """Of the parameters of interest, and its errors."""
    points: Draws | None


class Progress:
    def __init__(
        self,
        prescription: Prescription,
        sums: Accumulator,
        sampler: str,
        options: Options,
        observer: Observer | None,
    ) -> None:
        self._prescription, self._sums = prescription, sums
        self._sampler, self._options = sampler, options
        self._pulls = PullSums(prescription.joint)
        self._handover = observer and Handover(observer, options)
        self._prior: SimulatedPrior | None = None
        self._refining = False
        self._next_check = 0.0
        self._roughness = 1.0
        """The smooth density's variance of the limit over the quick one, when last known."""
        self.fraction = 0.0

    def update(self, latest: LatestDraws, weights: Array, clock: Clock) -> Sampled | None:
        """Take in the latest draws, with their weights by `Weighting`. Returns any result."""
        sums, goal = self._sums, self._goal()
        self._refine(latest, clock)
        weights = weights[self._prescription.weighting]
        if self._handover:
            self._handover.add(replace(latest, weights=weights), self._prior)
        if self._prior is not None:
            weights = weights * np.exp(self._prior.log_factor(latest.value) - self._log_scale)
        self._pulls.add(latest.nuisances, weights, latest.units)
        early = sums.draws < _CHEAP_DRAWS and sums.chains > _MANY_CHAINS
        if early or (sums.draws < self._next_check and not self._refining):
            return None

        estimates = self._estimates()
        of_draws, of_prior = max((each.limit_variances() for each in estimates), key=sum)
        excess = (of_draws + of_prior) * self._roughness / goal**2
        lacking = max(
            [excess, *(x for e in estimates for x in e.shortfalls(self._options).values())]
        )
        self.fraction = min(1 / max(lacking, 1e-300), 0.99)
        self._next_check = sums.draws * float(np.clip(0.9 * np.nan_to_num(lacking), *_CHECK_GROWTH))
        doubts = bool(self._prior and self._prior.problems())
        # Work goes where it buys more: a variance falls as one over the work spent on it.
        cost = self._prior.cost if self._prior else 0.0
        better = of_prior * sums.draws > of_draws * cost or of_prior > 0.8 * goal**2
        self._refining = doubts or (excess > 1 and better and self._prior is not None)
        if not lacking <= 1 or doubts or any(e.disagreements(self._options) for e in estimates):
            return None
        if (precision := max(estimate.precision for estimate in estimates)) > goal:
            self._roughness = min(precision**2 / (of_draws + of_prior), 1.5)
            self._refining = of_prior > of_draws and self._prior is not None
            return None
        return self._result(estimates, "")

    def _estimates(self) -> list[Estimate]:
        axes = range(len(self._sums.histograms))
        return [Estimate(self._prescription, self._sums, self._prior, axis) for axis in axes]

    def _goal(self) -> float:
        """A rough toy that is slow to converge may end rougher still. Its study knows its error."""
        asked = float(self._options.precision)
        if not (self._options.one_of_many and asked >= _ROUGH):
            return asked
        return asked * float(np.clip(np.sqrt(self._sums.draws / _QUICK_TOY), 1, _ROUGHER))

    def _refine(self, latest: LatestDraws, clock: Clock) -> None:
        given = self._prescription
        if given.factor is not None and self._prior is None:
            rng = np.random.default_rng([self._options.seed, 1])
            prior = given.factor(partial(self._sums.histograms[0].quantiles, given.weighting), rng)
            if not prior.cost:
                prior.refine(latest, clock)
            self._prior, self._log_scale = prior, np.median(prior.log_factor(latest.value))
        elif self._prior is not None and self._refining:
            self._prior.refine(latest, clock)

    def give_up(self, end: str) -> Sampled | HepRefPriorError:
        """`end` says why the run stopped."""
        if not self._sums.draws or (self._prescription.factor and self._prior is None):
            return no_estimate(end)
        return self._result(self._estimates(), end)

    def _result(self, estimates: list[Estimate], end: str) -> Sampled:
        sums, asked, options = self._sums, self._goal(), self._options
        joint, weighting = self._prescription.joint, self._prescription.weighting
        found = ([*e.disagreements(options), *e.shortfalls(options), *e.flaws()] for e in estimates)
        problems = list(dict.fromkeys(chain(*found)))
        problems += self._prior.problems() if self._prior else self._prescription.problems
        worst = int(np.argmax([estimate.precision for estimate in estimates]))
        if not (precision := estimates[worst].precision) <= asked:
            what = "95% interval" if joint.signed[worst] else "95% limit"
            what += f" of {joint.names[worst]!r}" if estimates[1:] else ""
            problems.insert(
                0,
                f"the Monte Carlo error of the {what} is {100 * precision:.3g}%, "
                f"above the {100 * asked:g}% asked for",
            )
        diagnostics = Diagnostics(
            sampler=self._sampler,
            seed=int(self._options.seed),
            draws=sums.draws,
            chains=sums.chains,
            effective_sample_size=min(estimate.effective_size for estimate in estimates),
            r_hat=sums.mixing.r_hat()[0],
            divergences=sums.divergences,
            precision=precision,
            requested_precision=asked,
            converged=not problems,
        )
        if self._handover:
            self._handover.flush(self._prior)
        draws, pulls = self._draws()
        warnings = (*self._prescription.warnings, *joint.warnings(draws))
        warnings += self._prescription.if_several_modes(self._prior) if sums.restarts else ()
        if problems:
            numbers = {"precision": precision, "requested_precision": asked}
            warnings += (Note(NOT_CONVERGED, "NOT CONVERGED", problems, end, numbers),)
        return Sampled(
            tuple(estimate.density for estimate in estimates),
            tuple(estimate.moment_errors() for estimate in estimates),
            diagnostics,
            pulls,
            draws,
            warnings,
            sums.products.correlation(weighting),
            _as_draws(joint, *sums.points(weighting)) if sums.products.size else None,
        )

    def _draws(self) -> tuple[Draws, tuple[Pull, ...]]:
        joint, sums = self._prescription.joint, self._pulls
        values, weights = kept = self._sums.kept(self._prescription.weighting)
        if self._prior is not None:
            values, weights = self._prior.reweighted(values, weights)
        if values is not kept[0]:  # the prior depends on θ too, and is known at these draws only
            sums = PullSums(joint)
            sums.add(values[1:], weights, np.arange(weights.size) % UNITS)
        return _as_draws(joint, values, weights), sums.pulls()


def _as_draws(joint: Joint, values: Array, weights: Array) -> Draws:
    return Draws(joint.names[: len(values)], values.T.copy(), weights / weights.sum())
