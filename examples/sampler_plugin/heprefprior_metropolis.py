"""A sampler plug-in for heprefprior: random-walk Metropolis on many chains at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from heprefprior.samplers import Batch, Target


@dataclass(frozen=True)
class Metropolis:
    chains: int = 256
    warm_up: int = 50
    """Sweeps that are dropped. A sweep is about as long as a chain's memory."""

    def sample(self, target: Target, rng: np.random.Generator) -> Iterator[Batch]:
        size = len(target.names)
        proposal = 2.38 / np.sqrt(size) * np.linalg.cholesky(target.covariance)
        points = target.initial_points(self.chains, rng)
        heights = target.log_density(points)

        def sweep() -> None:
            for _ in range(3 * size):
                trials = points + rng.standard_normal(points.shape) @ proposal.T
                trial_heights = target.log_density(trials)
                accepted = rng.standard_exponential(self.chains) > heights - trial_heights
                points[accepted], heights[accepted] = trials[accepted], trial_heights[accepted]

        for _ in range(self.warm_up):
            sweep()
        while True:  # the engine stops asking when it has its precision
            sweep()
            yield Batch(points[None])
