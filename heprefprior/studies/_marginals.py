"""One run for a study, however many parameters of interest the model has."""

from typing import TYPE_CHECKING

from heprefprior._types import Method
from heprefprior.engines.api import solve
from heprefprior.engines.options import Options
from heprefprior.errors import HepRefPriorError
from heprefprior.model.binned import Model
from heprefprior.results.joint import JointPosterior
from heprefprior.results.posterior import Posterior

if TYPE_CHECKING:
    from heprefprior.engines.sampled.chain.problem import Observer


def marginals(
    model: Model,
    method: Method,
    options: Options,
    first: str | None = None,
    observer: "Observer | None" = None,
) -> tuple[dict[str, Posterior], JointPosterior | None]:
    """Each parameter's posterior by name, and the joint one of several. A refusal is raised.

    An `observer` needs the sampled route.
    """
    if model._other_parameters:
        from heprefprior.engines.joint import solve_joint

        joint = solve_joint(model, method, options, first, observer)
        return {name: joint.marginal(name) for name in joint.names}, joint
    if observer is None:
        found = solve(model, [method], options)[method]
    else:
        from heprefprior.engines.sampled import route  # its imports would slow the exact route

        found = route.posteriors(model, [method], options, observer=observer)[method]
    if isinstance(found, HepRefPriorError):
        raise found
    return {model.parameter.name: found}, None
