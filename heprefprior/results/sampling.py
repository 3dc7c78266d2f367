"""What a sampled result knows beside its density."""

from dataclasses import dataclass

from heprefprior._types import Array
from heprefprior.results.tables import Report, Row, Table, Tabulated, measured

PULL_HEADER = ("Mean", "Std. dev.", "Pull", "Constraint")
PULL_NOTE = (
    "The pull is the shift of the mean from the prior's, and the constraint is the standard "
    "deviation, both in units of the prior's standard deviation."
)
_PULLS_SHOWN = 60


@dataclass(frozen=True)
class Diagnostics:
    """How a sampled run went."""

    sampler: str
    seed: int
    draws: int
    chains: int
    effective_sample_size: float
    """The number of independent draws that would give the median as precisely."""
    r_hat: float
    """The largest split R-hat of any parameter."""
    divergences: int
    precision: float
    """The relative Monte Carlo error reached on the 95% limit; for a signed parameter, that of the
    ends of the central 95% interval, over its length. Of several parameters, the largest."""
    requested_precision: float
    converged: bool
    """False if the precision was missed or the chains disagree. The warnings say which."""
    replicas: int | None = None
    """Of the experiment, for the constructive prior. Its `draws` are simulated data sets, and its
    `chains` are independent batches of them, which have no R-hat or divergences to speak of."""
    remainder: float | None = None
    """The part of the error, relative like `precision`, that more replicas would remove."""


@dataclass(frozen=True)
class Pull:
    """A nuisance parameter's posterior beside its prior."""

    name: str
    mean: float
    std: float
    prior_mean: float | None
    """None for a free factor."""
    prior_std: float | None
    per_bin: bool = False
    """Whether it is one bin's Monte Carlo statistics term or prior, rather than a systematic."""
    mean_error: float | None = None
    """The Monte Carlo standard error of `mean`. None in a result read from format version 1."""
    std_error: float | None = None
    """The same for `std`."""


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
    """Weighted draws from the joint posterior, thinned to a bounded size."""

    names: tuple[str, ...]
    """The parameters of interest, then the nuisance parameters."""
    values: Array
    """(draws, parameters)."""
    weights: Array
    """(draws,), summing to 1."""
