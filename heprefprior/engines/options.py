"""How a sampled run is to be done. The exact route needs none of this."""

from dataclasses import dataclass

from heprefprior._checks import number, whole
from heprefprior.samplers.protocol import Sampler

DEFAULT_PRECISION = 0.005
DEFAULT_SEED = 0
DEFAULT_MAX_DRAWS = 20_000_000
DEFAULT_MAX_SECONDS = 600.0


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `posterior`, checked."""

    sampler: str | Sampler | None = None
    precision: float = DEFAULT_PRECISION
    seed: int = DEFAULT_SEED
    max_draws: int = DEFAULT_MAX_DRAWS
    max_seconds: float = DEFAULT_MAX_SECONDS
    progress: bool = True
    one_of_many: bool = False
    """Whether the run is a toy, of which a study pools a few central quantiles with others'."""

    def __post_init__(self) -> None:
        number(self.precision, "precision", above=0, below=1)
        number(self.max_seconds, "max_seconds", above=0)
        object.__setattr__(self, "seed", whole(self.seed, "seed", least=0))
        object.__setattr__(self, "max_draws", whole(self.max_draws, "max_draws", least=1))
