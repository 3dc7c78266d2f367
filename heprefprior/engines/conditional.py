"""Draws of the nuisance parameters given the data and one value of the cross section."""

import numpy as np

from heprefprior._threads import one_blas_thread
from heprefprior._types import Array
from heprefprior.engines.api import exact_bins
from heprefprior.engines.exact import draws as exact
from heprefprior.engines.options import Options
from heprefprior.model.binned import Model


def conditional_draws(model: Model, value: float, count: int, options: Options) -> Array:
    """Draws of equal weight, (parameters, count), in the order of the model's tables."""
    rng = np.random.default_rng([options.seed, 5])
    if (bins := exact_bins(model, options)) is not None:
        ratios = exact.Conditional(bins, model.observed, value).ratios(count, rng)
        return exact.parameters(model, *ratios)
    # These imports would slow the exact route.
    from heprefprior.engines.sampled.binned import held
    from heprefprior.engines.sampled.binned.compiled import Compiled
    from heprefprior.engines.sampled.budget import budget

    with one_blas_thread(), budget(options) as clock:
        return held.draws(held.HeldJoint(Compiled(model), model.observed, value), count, rng, clock)
