"""The density that is sampled for a binned model.

The cross section enters through u = σ·S(θ), where S = √Σ sᵢ²/nᵢ measures the signal, and sᵢ is the
slope of a bin's mean at large σ. The data fix u nearly whatever the efficiency is, so the curved
ridge between σ and the efficiency disappears. The density of σ and θ is

    likelihood × nuisance priors × S^power / √u / (1 + (u/reach)²)².

With power = 1 it has the tails of the reference posteriors, at zero and at infinity. With power = 0
it has the upper tail of the flat posterior. The last factor keeps it proper where a floor on the
means lets the likelihood level off; elsewhere the data keep u well within its reach.

The first coordinate is t, with √u = knee·softplus(t), so that σ = 0 is no edge.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from heprefprior._notes import Note
from heprefprior._types import Array
from heprefprior.engines import formulas
from heprefprior.engines.sampled.binned import trajectories
from heprefprior.engines.sampled.binned.bounds import nonnegative_factors, pressed
from heprefprior.engines.sampled.binned.compiled import Compiled, SharedSettings
from heprefprior.engines.sampled.binned.kernel import Settings
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.chain.problem import Heights, Joint, Weighting
from heprefprior.engines.sampled.chain.stage import Base, Stage
from heprefprior.model.compiled.coordinates import JointPrior
from heprefprior.results.sampling import Draws
from heprefprior.samplers.leapfrog import State
from heprefprior.samplers.scale import Scale

_SCAN = np.geomspace(1e-3, 1e12, 150)  # in units of the sensitivity
_ALL_COUPLED = 256
# Up to each number of parameters, the particles and the chains.
# Small models can afford many particles, and see smaller modes.
_PARTICLES = (
    (3, 4096, 4096),
    (7, 2048, 1024),
    (31, 1024, 512),
    (600, 512, 256),
    (2000, 512, 128),
    (np.inf, 128, 64),
)
_COSTLY, _FEW_CHAINS = 5000, 128  # from this many of the kernel's terms, no more chains than that
_REACH = 2.0


class KernelJoint(Joint):
    """What every `Joint` of a binned model has: the nuisance priors, and calls to the kernel."""

    def __init__(self, compiled: Compiled, counts: Array, power: int, tail_index: float) -> None:
        self._compiled, self._counts, self._power = compiled, counts[:, None], power
        yields, positive = compiled.yields, nonnegative_factors(compiled.yields)
        self._named = [
            replace(n, bounds=(0.0, n.bounds[1])) if n.name in positive else n
            for n in yields.layout.named
        ]
        self.prior = JointPrior.of(yields, self._named) if positive else compiled.prior
        self._priors, size = self.prior.columns(), self.prior.size
        self.signed = tuple(parameter.signed for parameter in compiled.model.parameters)
        self.names = (*(parameter.name for parameter in compiled.model.parameters), *yields.names)
        self.per_bin = (*(n.mc_stat for n in self._named), *[True] * (size - yields.named))
        self.coupled = len(self.signed) + (size if size < _ALL_COUPLED else yields.layout.shared)
        self.weighting = Weighting.REFERENCE if power else Weighting.FLAT
        self.tail_index = tail_index
        self.particles, self.chains = next(row[1:] for row in _PARTICLES if size <= row[0])
        if compiled.kernel.terms > _COSTLY:
            self.chains = min(self.chains, _FEW_CHAINS)
        self.leapfrog = None if yields.formulas else self._leapfrog
        background = compiled.linearisation.rates.background
        self.bin_weights = 1 / np.maximum(np.maximum(self._counts, background), 1)[:, 0]

    def _base(self, centre: Array | float, width: Array | float) -> Base:
        """Given those of the parameters of interest."""
        yields, size = self._compiled.yields, self.prior.size
        # With few parameters, any of them can make a mode, and all get wide tails.
        local = (np.arange(size) >= yields.layout.shared) & (size > _PARTICLES[1][0])
        return Base.around((centre, width), self.prior, self.prior.start(yields.centre), local)

    def _shared_settings(self, stage: Stage) -> SharedSettings:
        base = np.array([self.base.centre, self.base.width, self.base.freedom])
        inputs = self._compiled.kernel.formulas
        return False, inputs, float(stage.beta), base, self.bin_weights, float(self._power)

    def settings(self, stage: Stage) -> trajectories.Settings:
        raise NotImplementedError

    def size(self, nuisances: Array) -> Array:
        """S, for (parameters, draws). With several parameters of interest, one row for each."""
        raise NotImplementedError

    def signal_scatter(self) -> float:
        """The standard deviation of ln S under the priors, as its lower tail has it."""
        centre, rng = self._compiled.yields.centre, np.random.default_rng(0)
        values = self.prior.draw_for_toys(centre, _PARTICLES[-1][1], rng)
        low, median = np.quantile(self.size(values), [0.02, 0.5], axis=-1)
        return float(np.log(median / low).max() / 2) if np.all(low > 0) else np.inf

    def _evaluate(
        self, stage: Stage, points: Array, firsts: Array | None, axis: int = 0
    ) -> tuple[Array, Array]:
        kernel, rows = self._compiled.kernel, np.zeros((0, 0))
        if self._compiled.yields.formulas:
            with np.errstate(all="ignore"):
                first = points[0] if firsts is None else firsts[0]
                z = points[len(self.signed) :] + np.outer(stage.shear, self.ridge(first)[0])
                nuisances = self.prior.transform(z).values
            rows = kernel.formula_rows(nuisances, with_slopes=firsts is None)
        return kernel.evaluate(
            self._priors,
            self.settings(stage)._replace(axis=axis),
            self._counts,
            rows,
            points,
            firsts,
        )

    def evaluate(self, stage: Stage, points: Array, with_gradient: bool) -> tuple[Array, Array]:
        heights, gradient = self._evaluate(stage, points, None if with_gradient else points[:1])
        return np.where(heights[0, 0] < np.inf, heights[0, 0], -np.inf), gradient

    def _leapfrog(
        self,
        stage: Stage,
        clock: Clock,
        scale: Scale,
        points: Array,
        gradient: Array,
        momenta: Array,
        step: Array,
        steps: int,
    ) -> tuple[State, Array]:
        clock.check()
        start = points, gradient, momenta, step
        return self._compiled.kernel.leapfrog(
            self._priors, self.settings(stage), self._counts, scale, start, steps
        )

    def warnings(self, draws: Draws) -> tuple[Note, ...]:
        return pressed(self._compiled, self._named, self.prior, draws)


class BinnedJoint(KernelJoint):
    """The `Joint` of one cross section."""

    def __init__(
        self, compiled: Compiled, counts: Array, power: int, tail_index: float = np.inf
    ) -> None:
        super().__init__(compiled, counts, power, tail_index)
        central, values = compiled.linearisation.rates, _SCAN * compiled.sensitivity
        unit = float(np.sqrt(self.bin_weights @ central.far_slope() ** 2)[0])
        means = np.maximum(central.expected(values[:, None, None]), 0)
        best = values[np.argmax(formulas.log_likelihood(self._counts, means))]
        # The softplus bends on the scale of the posterior.
        self._knee = float(np.sqrt(max(compiled.sensitivity * unit, 1)) / 2)
        highest = (best + 3 * compiled.sensitivity) * unit
        # No signal is much larger than all the data.
        self._reach = _REACH * float(highest + np.sqrt(counts.sum() + counts.size))
        far = max(np.sqrt(highest) / self._knee, 3.0)
        self.base = self._base(far / 2, far / 2)

    def size(self, nuisances: Array) -> Array:
        return np.asarray(
            np.sqrt(self.bin_weights @ self._compiled.rates(nuisances).far_slope() ** 2)
        )

    def ridge(self, first: Array) -> tuple[Array, Array]:
        root = self._knee * np.logaddexp(0, first)
        return root**2, 2 * self._knee * root * special.expit(first)

    def settings(self, stage: Stage) -> Settings:
        shear = stage.shear if stage.shear.any() else np.zeros(0)
        own = np.array(stage.flattening), shear, self._knee, self._reach
        return Settings(*self._shared_settings(stage), *own)

    def along(
        self, stage: Stage, points: Array, firsts: Array, axis: int = 0
    ) -> tuple[Heights, Array]:
        # On a sheared line the formulas change from point to point.
        apart = self._compiled.yields.formulas and stage.shear.any()
        parts = [self._evaluate(stage, points, f) for f in (firsts[:, None] if apart else [firsts])]
        table = np.concatenate([part[0] for part in parts], axis=1) if apart else parts[0][0]
        log_density, log_ratio = np.where(table[:2] < np.inf, table[:2], -np.inf)
        with np.errstate(all="ignore"):
            log_weights = np.array([table[3], table[3] + np.log(table[4]) / 2])
        return Heights(log_density, log_ratio, table[2], log_weights), parts[0][1]
