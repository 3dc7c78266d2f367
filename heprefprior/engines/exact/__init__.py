"""The exact route: deterministic quadrature for independent gamma priors in each bin.

`likelihood` has p(n|σ), and `method1` and `method2` have the reference priors. `log_density` finds
where a posterior lies and interpolates it there, and `posterior` makes the result's table.
`toys` serves ensembles of experiments.

A cell is one bin, with one count, at one σ. A panel is a range of ln σ that one polynomial covers.
"""

from heprefprior.engines.exact.marginal_prior import prior
from heprefprior.engines.exact.posterior import density
from heprefprior.engines.exact.toys import all_counts, quantiles, simulate, toys_at_once

__all__ = ["all_counts", "density", "prior", "quantiles", "simulate", "toys_at_once"]
