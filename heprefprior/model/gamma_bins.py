"""The paper's multiple-count model, as plain arrays: what the exact route works on."""

from dataclasses import dataclass

import numpy as np

from heprefprior._types import Array
from heprefprior.model.binned import Model
from heprefprior.model.channel import ROLES, Channel, Role
from heprefprior.model.priors import Gamma


@dataclass(frozen=True, eq=False)
class GammaBins:
    """Independent gamma priors for each bin's efficiency and background, (bins,) each.

    A prior is given by its mean and its shape, so its rate is shape/mean. An infinite shape
    is a value that is known exactly; a mean of zero always has one.
    """

    efficiency: Array
    efficiency_shape: Array
    background: Array
    background_shape: Array


def gamma_bins(model: Model) -> GammaBins | None:
    """The model as independent gamma priors per bin, or None if it is more than that."""
    priors = [channel.bin_prior(role) for role in ROLES for channel in model.channels]
    given = [prior for prior in priors if prior is not None]
    if not model._linear or not all(isinstance(prior.prior, Gamma | None) for prior in given):
        return None
    if len(given) == len(priors) and not model.nuisances:  # the usual case needs no compiling
        efficiency, background = np.concatenate([prior.mean for prior in given]).reshape(2, -1)
    else:
        yields = model._yields
        if yields.named:
            return None
        nominal = yields.rates(yields.centre[:, None])
        efficiency, background = nominal.signal[:, 0], nominal.background[:, 0]
    if (efficiency < 0).any() or (background < 0).any():
        return None

    def shapes(role: Role, means: Array) -> Array:
        values = np.concatenate([_shapes(channel, role) for channel in model.channels])
        return np.where(means > 0, values, np.inf)

    return GammaBins(
        efficiency, shapes("signal", efficiency), background, shapes("background", background)
    )


def _shapes(channel: Channel, role: Role) -> Array:
    shapes = np.full(channel.size, np.inf)
    prior = channel.bin_prior(role)
    if prior is not None and isinstance(prior.prior, Gamma):
        shapes[prior.uncertain] = prior.prior.shape
    return shapes
