"""A binned model made ready for the sampled route: all that does not depend on the data."""

from functools import cached_property

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.sampled.binned import kernel
from heprefprior.engines.sampled.binned.calls import Kernel
from heprefprior.engines.sampled.binned.linearised import Linearisation
from heprefprior.engines.sampled.binned.trajectories import Settings
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.compiled.coordinates import JointPrior
from heprefprior.model.compiled.rates import Rates

MAX_SHARED = 2000
"""Nuisance parameters that act on more than one bin. Their covariance is dense."""
MAX_PARAMETERS = 50_000
MAX_JACOBIAN = 20_000_000
"""Bins times shared parameters."""

_SENSITIVITY_ITERATIONS = 8


class Compiled:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.yields = yields = model._yields
        shared = yields.layout.shared
        for count, limit, what in (
            (shared, MAX_SHARED, "nuisance parameters that act on several bins"),
            (len(yields.names), MAX_PARAMETERS, "nuisance parameters and per-bin priors"),
            (shared * yields.size, MAX_JACOBIAN, "bins times shared nuisance parameters"),
        ):
            if count > limit:
                raise InputError(
                    f"the model has {count:,} {what}; the sampled route's limit is {limit:,}"
                )
        self.prior = JointPrior.of(yields)
        self.start = self.prior.start(yields.centre)
        """The coordinates of the nominal point, (parameters, 1)."""

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.yields)

    @cached_property
    def conditional(self) -> Settings:
        """With which the kernel gives ln p(n, z|σ)."""
        size, none = 1 + self.prior.size, np.zeros(0)
        unused = (
            np.ones((3, size)),
            np.zeros((3, 0)),
            none,
            np.ones(self.yields.size),
            1.0,
            1.0,
            1.0,
        )
        return kernel.Settings(True, self.kernel.formulas, 1.0, *unused)

    def rates(self, points: Array) -> Rates:
        """`Yields.rates`, by the kernel."""
        return self.kernel.rates(points)

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.yields, self.rates, self.prior, self.start)

    def trial_values(self, factors: Array) -> Array:
        """Values of the parameters of interest, (parameters, points), in units of their own."""
        return self.sensitivity * factors[None]

    def linear_information(self, values: Array) -> Array:
        """The information on σ in the model linearised at its nominal point."""
        return np.array([self.linearisation.at(value).information[0] for value in values])

    @cached_property
    def sensitivity(self) -> float:
        """The σ that is one standard deviation from zero: the model's own unit."""
        rates = self.linearisation.rates
        signal = np.abs(rates.signal).sum()
        if not signal > 0:
            raise InputError("the model has no signal at the nominal values of its parameters")
        value = 1 / float(signal)
        for _ in range(_SENSITIVITY_ITERATIONS):
            information = self.linearisation.at(value).information[0]
            if information > 0:
                value = float(np.sqrt(value / np.sqrt(information)))
        return value
