"""The marginal reference priors of σ on the sampled route."""

from collections.abc import Callable

import numpy as np

from heprefprior._progress import progress_bar
from heprefprior._types import Array, Method
from heprefprior.engines import formulas
from heprefprior.engines.options import Options
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.method2 import Information, LinearisedInformation
from heprefprior.engines.sampled.binned.methods import require_proper_priors
from heprefprior.engines.sampled.chain.problem import Clock, LatestDraws, OutOfTime, SimulatedPrior
from heprefprior.engines.sampled.general.methods import RULES
from heprefprior.engines.sampled.general.probe import Probe
from heprefprior.engines.sampled.threads import one_blas_thread
from heprefprior.errors import HepRefPriorError
from heprefprior.model.binned import Model
from heprefprior.model.likelihood import Likelihood

# A limit moves by a third or less of the prior's change across the posterior.
_SHAPE_PER_PRECISION = 3.0
_PRIOR_DRAWS = (256, 8192)
_PRIOR_ENTRIES = 4_000_000
_PIECE = 512


def information(
    compiled: Compiled, reach: float, options: Options
) -> tuple[SimulatedPrior, list[str]]:
    """Method 2's prior for σ up to well past `reach`, and the warnings about it."""
    with one_blas_thread():
        warnings = require_proper_priors(compiled, "Method 2")
        factor, span = method2_prior(compiled, reach, np.random.default_rng([options.seed, 1]))
        return factor, [*warnings, *_unsettled(settle(factor, span, options))]


def prior(
    model: Model | Likelihood, method: Method, options: Options
) -> tuple[Callable[[Array], Array], list[str]]:
    """A reference prior, and the warnings about it."""
    rng = np.random.default_rng([options.seed, 1])
    if isinstance(model, Likelihood):
        factor, draw, span = prior_factor(Probe(model), method, rng)
        warnings = _unsettled(settle(factor, span, options, draw))
    elif method == "method2":
        compiled = Compiled(model)
        factor, warnings = information(compiled, _reach(compiled), options)
    else:
        compiled = Compiled(model)
        warnings = list(require_proper_priors(compiled, "The marginal prior of Method 1"))
        return method1_prior(compiled, rng), warnings
    return lambda values: np.exp(factor.log_factor(np.maximum(values, 1e-300))), warnings


def _reach(compiled: Compiled) -> float:
    """Roughly the σ that the data favour. It sets where the prior is simulated, not its value."""
    model = compiled.model
    if model.blind:
        return model.parameter.reference
    linear = compiled.linearisation.at(0.0)
    excess = model.observed - linear.mean[:, 0]
    return max(float(excess.sum() / np.abs(linear.slope).sum().clip(1e-300)), 0.0)


def _unsettled(problems: list[str]) -> list[str]:
    ending = "The budget ended first; raise max_seconds or max_draws"
    return [f"NOT CONVERGED: {'; '.join(problems)}. {ending}."] if problems else []


def settle(
    factor: SimulatedPrior,
    span: Array,
    options: Options,
    draw: Callable[[], LatestDraws | None] = lambda: None,
) -> list[str]:
    """Refine a factor on its own until its shape over `span` is known. Returns what is amiss."""
    goal, error, clock = (
        _SHAPE_PER_PRECISION * options.precision,
        np.inf,
        Clock(options.max_seconds),
    )
    try:
        with progress_bar("Simulating the prior", show=options.progress) as advance:
            while error > goal or factor.problems():
                factor.refine(draw(), clock)
                modes = factor.error_modes(span)
                error = np.sqrt(((modes - modes.mean(axis=0)) ** 2).sum(axis=1).mean())
                advance(min((goal / max(error, 1e-300)) ** 2, 0.99))
                if factor.cost > options.max_draws:
                    break
    except OutOfTime:
        if error == np.inf:
            raise HepRefPriorError(
                f"NOT CONVERGED: max_seconds = {options.max_seconds:g} ended before the prior had "
                "a first estimate; raise it"
            ) from None
    missed = [f"the prior's Monte Carlo error is {error:.1%}"] if error > goal else []
    return missed + factor.problems()


def method1_prior(compiled: Compiled, rng: np.random.Generator) -> Callable[[Array], Array]:
    """E[√X] under the nuisance priors, on one set of draws for all σ."""
    count = int(np.clip(_PRIOR_ENTRIES // compiled.yields.size, *_PRIOR_DRAWS))
    rates = compiled.yields.rates(compiled.prior.draw(count, rng))

    def at(value: float) -> float:
        mean = rates.expected(value)
        if value == 0 and ((mean == 0) & (rates.signal > 0)).any():
            return np.inf
        slope = rates.slope(value, mean) * (mean > 0)
        # A draw whose negative background all but cancels the signal would leave a spike.
        mean = np.maximum(mean, value * np.abs(slope) / 4)
        return float(formulas.conditional_prior(slope, mean).mean())

    return lambda values: np.array([at(value) for value in values])


def method2_prior(
    compiled: Compiled, reach: float, rng: np.random.Generator
) -> tuple[SimulatedPrior, Array]:
    """√I as a factor, from zero to well past σ = `reach`, and values of σ that span that range."""
    span = np.geomspace(compiled.sensitivity / 100, 2 * reach + 8 * compiled.sensitivity, 12)
    return Information(compiled, LinearisedInformation(compiled), span[[0, 3, -1]], rng), span


def prior_factor(
    probe: Probe, method: Method, rng: np.random.Generator
) -> tuple[SimulatedPrior, Callable[[], LatestDraws], Array]:
    """The marginal prior as a factor, a source of prior draws for it, and the σ that they span."""
    span = np.geomspace(probe.width / 100, 4 * probe.scale, 12)

    def latest() -> LatestDraws:
        values = np.exp(rng.uniform(np.log(span[0]), np.log(span[-1]), _PIECE))
        return LatestDraws(
            values, probe.prior.draw(_PIECE, rng), np.ones(_PIECE), np.arange(_PIECE)
        )

    return RULES[method](probe, rng), latest, span
