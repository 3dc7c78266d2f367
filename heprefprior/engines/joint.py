"""The joint posterior of several parameters of interest."""

from typing import TYPE_CHECKING

from heprefprior._checks import choice
from heprefprior._notes import report
from heprefprior._types import METHODS, Method
from heprefprior.engines.api import observed_model
from heprefprior.engines.options import (
    DEFAULT_MAX_DRAWS,
    DEFAULT_MAX_SECONDS,
    DEFAULT_PRECISION,
    DEFAULT_SEED,
    Options,
)
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.results.joint import JointPosterior
from heprefprior.samplers.protocol import Sampler

if TYPE_CHECKING:
    from heprefprior.engines.sampled.chain.problem import Observer


def joint_posterior(
    model: Model,
    method: Method = "method1",
    *,
    first: str | None = None,
    sampler: str | Sampler | None = None,
    precision: float = DEFAULT_PRECISION,
    seed: int = DEFAULT_SEED,
    max_draws: int = DEFAULT_MAX_DRAWS,
    max_seconds: float = DEFAULT_MAX_SECONDS,
    progress: bool = True,
) -> JointPosterior:
    """The joint posterior of a model's parameters of interest.

    Args:
        model: a binned model with data, and up to ten parameters of interest.
        method: "method1", "flat" or, for up to three parameters, "method2".
        first: for Method 1, the parameter of most interest. By default it is that of the analysis
            file, if any. With none, the prior is the root of the determinant of the information.
        sampler: a sampler's name, or a sampler.
        precision: the relative Monte Carlo error to reach on each parameter's 95% limit. For a
            signed one, it is the error of the ends of its central 95% interval over its length.
        seed: of all random numbers.
        max_draws: the budget in draws.
        max_seconds: the budget in time.
        progress: whether to show a progress bar on a terminal.

    Raises:
        ImproperPosteriorError: if the data cannot tell the parameters apart, or this method has no
            posterior for this model.

    Example:
        >>> import heprefprior as hrp
        >>> scaling = {"schan": "r_s", "tchan": "r_t"}
        >>> model = hrp.load("examples/datacard_two_signals.txt", scaling=scaling)
        >>> joint = hrp.joint_posterior(model, first="r_s")
        >>> round(joint.marginal("r_s").median(), 1), round(float(joint.correlation[0, 1]), 1)
        (2.0, -0.2)
    """
    options = Options(sampler, precision, seed, max_draws, max_seconds, progress)
    first = observed_model(model, "joint_posterior")._first_for(method, first)
    joint = solve_joint(model, method, options, first)
    report(joint.warnings[len(model.warnings) :])
    return joint


def solve_joint(
    model: Model,
    method: Method,
    options: Options,
    first: str | None = None,
    observer: "Observer | None" = None,
) -> JointPosterior:
    """The same, with its warnings kept in the result and not issued."""
    from heprefprior.engines.sampled import route  # its imports would slow every start-up

    model, method = observed_model(model, "joint_posterior"), choice(method, METHODS, "method")
    if first is not None:
        choice(first, tuple(parameter.name for parameter in model.parameters), "first")
        if method != "method1":
            raise InputError(f"only Method 1 takes a parameter as `first`; the method is {method}")
    return route.joint_posterior(model, method, options, first, observer)
