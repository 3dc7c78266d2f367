"""What a result inherits from its model."""

from heprefprior._types import Method
from heprefprior.model.binned import Model
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.results.density import Density, LineDensity
from heprefprior.results.posterior import Posterior


def posterior_of(
    model: Model, method: Method, density: Density | LineDensity, bins: GammaBins | None = None
) -> Posterior:
    return Posterior(
        method,
        model.parameter,
        density,
        match=model.match,
        family=model.family,
        empty_bins=model.empty_bins,
        warnings=model.warnings,
        inputs=model.inputs,
        _bins=bins,
    )
