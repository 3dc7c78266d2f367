"""The curve of the Bayes factor on the sampled route."""

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from heprefprior._notes import NOT_CONVERGED, Note
from heprefprior._progress import progress_bar
from heprefprior._threads import one_blas_thread
from heprefprior._types import Array
from heprefprior.engines.bayes_factor import Curve, endless
from heprefprior.engines.options import DEFAULT_PRECISION, Options
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.density import BinnedJoint
from heprefprior.engines.sampled.binned.held import HeldJoint
from heprefprior.engines.sampled.binned.path import Path
from heprefprior.engines.sampled.binned.propriety import check_free_factors
from heprefprior.engines.sampled.budget import Clock, budget, out_of_draws, out_of_time
from heprefprior.engines.sampled.chain.tempering import log_mean, temper
from heprefprior.model.binned import Model

# Particles of the whole posterior scout for its peaks, and the path passes this share of them.
_SCOUTS, _COVERED = (128, 1024), 0.98
_PER_PRECISION = 4.0  # the error of the significance that is aimed at
_BETWEEN = 16  # points of the curve in each step of the path
_APART, _PATIENCE = 2.5, 16  # standard errors, and sweeps at the default precision
_REPEATS, _LEAST_REPEATS = 8, 24


def curve(model: Model, value: float, options: Options) -> Curve:
    compiled, counts = Compiled(model), model.observed
    rng = np.random.Generator(np.random.SFC64([options.seed, 7]))
    with (
        one_blas_thread(),
        budget(options) as clock,
        progress_bar("Evidence", show=options.progress) as advance,
    ):
        check_free_factors(compiled, counts)
        joint = BinnedJoint(compiled, counts, 1)
        joint.particles = int(np.clip(joint.chains, *_SCOUTS))
        heights, nuisances = temper(joint, rng, clock).heights
        end = float(np.exp(np.quantile(heights.log_value, _COVERED)))
        if (compiled.rates(nuisances).expected(0.0)[counts > 0] == 0).all(axis=1).any():
            return endless(max(value, end))
        advance(0.2)
        held = HeldJoint(compiled, counts, 0.0)
        path = Path(held, value, end, rng, clock)
        advance(0.6)
        measurement = _Measurement(path, value, options, clock)
        found = measurement.curve(measurement.by_bridges() or measurement.by_tempering(held, rng))
    quoted = found.values[np.argmax(found.heights)], value, 0.0
    pressed = {note.unprefixed(): note for at in quoted for note in path.warnings(at)}
    return found._replace(warnings=(*pressed.values(), *found.warnings))


class _Measurement:
    """ln B at the path's values, measured until it is precise enough or the budget ends."""

    def __init__(self, path: Path, value: float, options: Options, clock: Clock) -> None:
        self._path, self._options, self._clock = path, options, clock
        self._at, self._draws = int(np.searchsorted(path.values, value)), 0
        self.heights = self.errors = np.zeros(path.values.size)

    def _quoted(self) -> list[int]:
        """The peak, the value that is likeliest to take its place, and the one asked for."""
        rival = np.argmax(self.heights + _APART * self.errors)
        return [int(np.argmax(self.heights)), int(rival), self._at]

    def _allowed(self) -> Array:
        significance = np.sqrt(np.maximum(2 * np.abs(self.heights), 1))
        return np.asarray(_PER_PRECISION * self._options.precision * significance)

    def precise(self, margin: float = 1.0) -> bool:
        return bool((margin * self.errors <= self._allowed())[self._quoted()].all())

    def end(self) -> str:
        """Why no more can be done, if that is so."""
        if self._path.draws + self._draws >= self._options.max_draws:
            return out_of_draws(self._options)
        return out_of_time(self._options) if self._clock.nearly_over() else ""

    def by_bridges(self) -> bool:
        """Whether that was enough. While the two populations disagree, they are run twice as long
        and measured afresh."""
        sweeps, more = 0, 1
        patience = _PATIENCE * max(DEFAULT_PRECISION / self._options.precision, 1) ** 2
        while True:
            for _ in range(more):
                self._path.sweep()
            sweeps += more
            both, parts = self._path.log_ratios()
            noise, gap = np.sqrt((parts**2).sum(axis=(0, 2))) / 2, np.abs(both[0] - both[1]) / 2
            self.heights, self.errors = both.mean(axis=0), np.hypot(noise, np.fmax(gap - noise, 0))
            # A mode that shows anywhere on the path may have a share at the quoted values too.
            far = (gap > np.hypot(_APART * noise, self._allowed())).any()
            apart = far or (gap > _APART * noise + 1e-9)[self._quoted()].any()
            enough = not far and self.precise(4 if apart else 1)
            if enough or sweeps >= patience or self.end():
                return enough
            more = sweeps if apart else 1 + sweeps // 4
            if apart:
                self._path.forget()

    def by_tempering(self, joint: HeldJoint, rng: np.random.Generator) -> bool:
        """For modes that the chains do not cross: p(n|σ) itself is measured at each value, by
        tempering from the priors. That is repeated at the quoted values until it is enough."""
        if self.end():
            return False
        starts = [temper(joint.at(value), rng, self._clock) for value in self._path.values]
        logs: list[list[float]] = [[] for _ in starts]
        nodes = set(range(len(starts)))
        while not self.end():
            for node in nodes:
                logs[node] += [starts[node].log_integral(rng, self._clock) for _ in range(_REPEATS)]
                self._draws += _REPEATS * joint.particles * len(starts[node].ladder)
            means = np.array([log_mean(np.array(own)) for own in logs])
            if not np.isfinite(means).all():
                return False
            noise = [
                np.exp(own - mean).std(ddof=1) / np.sqrt(len(own))
                for own, mean in zip(logs, means, strict=True)
            ]
            self.heights, self.errors = (
                means - means[0],
                np.append(0, np.hypot(noise[1:], noise[0])),
            )
            nodes = {0, *self._quoted()}
            if self.precise() and min(len(logs[node]) for node in nodes) >= _LEAST_REPEATS:
                return True
        return False

    def curve(self, converged: bool) -> Curve:
        found = _curve(self._path.values, self.heights, self.errors)
        problem = f"the Monte Carlo error of ln B is still up to {self.errors.max():.2g}"
        note = Note(NOT_CONVERGED, "NOT CONVERGED", [problem], self.end())
        return found if converged else found._replace(warnings=(note,))


def _curve(values: Array, heights: Array, errors: Array) -> Curve:
    """Splines fill in between the values of the path. They are in the logarithm of σ plus the
    first few steps, in which a Poisson likelihood over a small background is smooth too."""
    fine = np.interp(
        np.arange(_BETWEEN * (values.size - 1) + 1) / _BETWEEN, np.arange(values.size), values
    )
    offset = values[min(4, values.size - 1)]
    found = CubicSpline(np.log(values + offset), heights)(np.log(fine + offset))
    doubt = (found - CubicSpline(values, heights)(fine)) / 2
    found[::_BETWEEN], doubt[::_BETWEEN] = heights, 0
    return Curve(fine, found, np.hypot(PchipInterpolator(values, errors)(fine), doubt))
