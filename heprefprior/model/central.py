"""What a model holds with every parameter at its centre, and the signal at its reference value."""

import numpy as np

from heprefprior._notes import Note, Notes, place
from heprefprior._types import Array
from heprefprior.model.binned import Model
from heprefprior.model.channel import ROLES


def central_yields(model: Model) -> list[Array]:
    """The yields that the likelihood has, (samples, bins) for each channel."""
    with np.errstate(all="ignore"):  # a model that is refused for its overflows is still described
        yields = model._yields
        found = yields.by_sample(yields.centre[:, None])[0]
        return [
            values[:, :, 0] * [[model._coefficient(s, model._reference)] for s in channel.samples]
            for channel, values in zip(model.channels, found, strict=True)
        ]


def negative_bin_warnings(model: Model) -> tuple[Note, ...]:
    """About the bins whose summed signal or background is negative, and has no per-bin prior."""
    notes = Notes()
    for channel, yields in zip(model.channels, central_yields(model), strict=True):
        for role in ROLES:
            total = yields[[s.role == role and not s.interference for s in channel.samples]].sum(0)
            negative = total < 0
            if not channel.bin_priors() and negative.any():
                notes.add(
                    "negative-bin",
                    f"Bins whose nominal {role} is negative",
                    f"{place(channel.name, bins=negative)} ({total[negative].sum():.4g} events)",
                    "The mean count there is floored at zero, so that it forbids no value of the "
                    "parameter of interest",
                    bins=int(negative.sum()),
                    events=float(total[negative].sum()),
                )
    return notes.messages()
