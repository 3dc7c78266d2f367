"""From an engine's answer to a result: what it inherits from its model, or its refusal."""

from typing import Any, TypeVar

from heprefprior._types import Method
from heprefprior.errors import HepRefPriorError
from heprefprior.model.binned import Model
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.model.likelihood import Likelihood
from heprefprior.results.density import Density, LineDensity
from heprefprior.results.posterior import Posterior

_Result = TypeVar("_Result")


def accepted(outcome: _Result | HepRefPriorError) -> _Result:
    """The result of a method, unless it was refused: then the refusal is raised."""
    if isinstance(outcome, HepRefPriorError):
        raise outcome
    return outcome


def provenance(model: Model, *warnings: str) -> dict[str, Any]:
    """The fields of a result that say how its model was made. `warnings` follow the model's."""
    return {
        "match": model.match,
        "family": model.family,
        "empty_bins": model.empty_bins,
        "warnings": (*model.warnings, *warnings),
        "inputs": model.inputs,
    }


def posterior_of(
    model: Model | Likelihood,
    method: Method,
    density: Density | LineDensity,
    bins: GammaBins | None = None,
) -> Posterior:
    if isinstance(model, Likelihood):
        return Posterior(method, model._parameter, density)
    return Posterior(method, model.parameter, density, **provenance(model), _bins=bins)
