"""The options of a run: as the public functions take them, and as the engines get them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

from heprefprior._checks import number, whole
from heprefprior._keywords import Default, picked
from heprefprior._parallel import ParallelKeywords
from heprefprior._progress import ProgressKeywords
from heprefprior.samplers.protocol import Sampler

DEFAULT_PRECISION = 0.005


@dataclass(frozen=True)
class Options:
    """The `RunKeywords`, checked."""

    sampler: str | Sampler | None = None
    precision: float = DEFAULT_PRECISION
    seed: int = 0
    max_draws: int = 20_000_000
    max_seconds: float = 600.0
    progress: bool = True
    one_of_many: bool = False
    """Whether the run is a toy, of which a study pools a few central quantiles with others'."""

    def __post_init__(self) -> None:
        number(self.precision, "precision", above=0, below=1)
        number(self.max_seconds, "max_seconds", above=0)
        object.__setattr__(self, "seed", whole(self.seed, "seed", least=0))
        object.__setattr__(self, "max_draws", whole(self.max_draws, "max_draws", least=1))

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """From the keywords of a public function, which may have others too."""
        return cls(**picked(RunKeywords, keywords))


class BudgetKeywords(ProgressKeywords, total=False):
    """The keywords of all that draws random numbers until a result is precise enough.

    Args:
        precision: The relative Monte Carlo error to reach on the 95% limit. For a signed
            parameter it is the error of the ends of the central 95% interval over its length.
        seed: The seed of all random numbers. The same seed gives the same result.
        max_draws: The most draws that one run of the sampler may take.
        max_seconds: The most time that one run of the sampler may take. If either budget ends
            before the precision is reached, the result says so in a warning.
    """

    precision: Annotated[float, Default(Options.precision)]
    seed: Annotated[int, Default(Options.seed)]
    max_draws: Annotated[int, Default(Options.max_draws)]
    max_seconds: Annotated[float, Default(Options.max_seconds)]


class RunKeywords(BudgetKeywords, total=False):
    """The keywords of all that computes a posterior.

    Args:
        sampler: A sampler, or its name, such as "hmc" or "emcee". With one, even a model that
            could be integrated exactly is sampled.
    """

    sampler: str | Sampler | None


class StudyKeywords(ParallelKeywords, RunKeywords, total=False):
    """The keywords of a study that computes many posteriors, which can run in parallel."""
