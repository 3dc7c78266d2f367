"""What a sampled result knows beside its density."""

from dataclasses import dataclass

from heprefprior._types import Array
from heprefprior.results.sheets import Sheet, column
from heprefprior.results.tables import Report, Row, Table, Tabulated, measured

PULL_HEADER = ("Mean", "Std. dev.", "Pull", "Constraint")
PULL_NOTE = (
    "The pull is the shift of the mean from the prior's, and the constraint is the standard "
    "deviation, both in units of the prior's standard deviation."
)
_PULLS_SHOWN = 60


@dataclass(frozen=True)
class Diagnostics:
    """How a sampled run went. Look at `converged` before you quote a number.

    Attributes:
        sampler: the name of the sampler.
        seed: the seed of its random numbers.
        draws: how many points it drew. For the constructive prior, these are simulated data sets.
        chains: how many chains drew them. For the constructive prior, these are independent
            batches, which have no R-hat or divergences to speak of.
        effective_sample_size: the number of independent draws that would give the median as
            precisely.
        r_hat: the largest split R-hat of any parameter. It is near 1 if the chains agree.
        divergences: how many trajectories the sampler could not follow.
        precision: the relative Monte Carlo error reached on the 95% limit; for a signed parameter,
            that of the ends of the central 95% interval, over its length. Of several parameters,
            it is the largest.
        requested_precision: the precision that was asked for.
        converged: False if the precision was missed or the chains disagree. The warnings say which.
        replicas: the number of replicas of the experiment, for the constructive prior.
        remainder: the part of the error, relative like `precision`, that more replicas would
            remove.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.load("examples/datacard_counting.txt")
        >>> post = hrp.posterior(model, precision=0.05)
        >>> post.diagnostics.converged, post.diagnostics.precision <= 0.05
        (True, True)
    """

    sampler: str
    seed: int
    draws: int
    chains: int
    effective_sample_size: float
    r_hat: float
    divergences: int
    precision: float
    requested_precision: float
    converged: bool
    replicas: int | None = None
    remainder: float | None = None


@dataclass(frozen=True)
class Pull:
    """A nuisance parameter's posterior beside its prior, which shows what the data say about it.

    Attributes:
        name: the name of the parameter.
        mean, std: its posterior mean and standard deviation.
        prior_mean, prior_std: those of its prior. They are None for a free factor.
        per_bin: whether it is one bin's Monte Carlo statistics term or prior, rather than a
            systematic uncertainty.
        mean_error, std_error: the Monte Carlo standard errors of `mean` and `std`. They are None in
            a result read from format version 1.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.load("examples/datacard_counting.txt")
        >>> post = hrp.posterior(model, precision=0.05)
        >>> pull = post.pulls[0]
        >>> abs(pull.mean - pull.prior_mean) / pull.prior_std < 1
        True
    """

    name: str
    mean: float
    std: float
    prior_mean: float | None
    prior_std: float | None
    per_bin: bool = False
    mean_error: float | None = None
    std_error: float | None = None


def pull_cells(pull: Pull) -> Row:
    """The cells under `PULL_HEADER`. A free factor has no prior to be pulled from."""
    mean_error, std_error = pull.mean_error or 0.0, pull.std_error or 0.0
    cells = measured(pull.mean, mean_error), measured(pull.std, std_error)
    if pull.prior_mean is None or not (width := pull.prior_std):
        return (*cells, "", "")
    shift = measured((pull.mean - pull.prior_mean) / width, mean_error / width)
    return (*cells, shift, measured(pull.std / width, std_error / width))


class Pulls(Tabulated, tuple[Pull, ...]):
    """A tuple that prints as a table."""

    def _sheet(self) -> Sheet:
        titles = {
            "mean": "Posterior mean",
            "std": "Posterior standard deviation",
            "prior_mean": "Prior mean",
            "prior_std": "Prior standard deviation",
        }
        return Sheet(
            "pulls",
            "The posterior and the prior of each nuisance parameter. A free factor has no prior.",
            [column("name", "Parameter", self)],
            [column(key, title, self) for key, title in titles.items()],
        )

    def _table(self) -> Table:
        ordered = sorted(self, key=lambda pull: pull.per_bin)
        rows = tuple((pull.name, *pull_cells(pull)) for pull in ordered)
        header = ("Parameter", *PULL_HEADER)
        return Table("Nuisance parameters", header, rows, key="pulls", note=PULL_NOTE)

    def _report(self) -> Report:
        if not self:
            return Report((), ("No pulls: only sampled nuisance parameters have them.",))
        return Report((self._table().cut(_PULLS_SHOWN),), ("± is the Monte Carlo error.",))


@dataclass(frozen=True, eq=False)
class Draws:
    """Weighted draws from the joint posterior, thinned to a bounded size.

    Always use the weights: the methods share their draws, and differ in the weights alone.

    Attributes:
        names: the parameters of interest, and then the nuisance parameters.
        values: the draws, (draws, parameters).
        weights: the weight of each, (draws,). They sum to 1.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.load("examples/datacard_counting.txt")
        >>> post = hrp.posterior(model, precision=0.05)
        >>> mean = float(post.draws.weights @ post.draws.values[:, 0])
        >>> abs(mean - post.mean()) < 0.2 * post.std()
        True
    """

    names: tuple[str, ...]
    values: Array
    weights: Array
