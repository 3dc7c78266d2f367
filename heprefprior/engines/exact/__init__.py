"""The exact route: deterministic quadrature for independent gamma priors in each bin."""

from heprefprior.engines.exact.batch import quantiles
from heprefprior.engines.exact.ensembles import all_counts, simulate, toys_at_once
from heprefprior.engines.exact.marginal_prior import prior
from heprefprior.engines.exact.table import density

__all__ = ["all_counts", "density", "prior", "quantiles", "simulate", "toys_at_once"]
