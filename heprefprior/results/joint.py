"""The posterior of several parameters of interest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from heprefprior._checks import choice
from heprefprior._files import InputFile
from heprefprior._types import Array, EmptyBins, Family, Indices, Match, Method
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.results import histogram, inference_data
from heprefprior.results.posterior import Posterior, summarise
from heprefprior.results.posterior_tables import PosteriorResult
from heprefprior.results.reports import StudyResult
from heprefprior.results.sampling import Diagnostics, Draws, Pull, Pulls
from heprefprior.results.sheets import Column, Sheet
from heprefprior.results.summary import Summary
from heprefprior.results.tables import Table, measured

if TYPE_CHECKING:
    import hist

FirstPrior: TypeAlias = Literal["own-bins", "flat-in-yield"]

_FIRST_PRIORS = {
    "own-bins": "Its prior is Jeffreys' for the bins that have no other signal, since there are "
    "such bins.",
    "flat-in-yield": "Its prior is flat in its yield, since each of its bins has another signal.",
}


@dataclass(frozen=True, eq=False, repr=False)
class JointPosterior(PosteriorResult, StudyResult):
    """The joint posterior of the parameters of interest, which `joint_posterior` gives.

    It prints as tables of the marginal posteriors and their correlations. Quote limits and
    intervals from `marginal`.

    Attributes:
        correlation: the correlation matrix, (parameters, parameters), in the order of `names`. It
            is NaN for a parameter that has no variance.
        correlation_error: its Monte Carlo standard errors.
        first: the parameter that Method 1 took first, if any.
        first_prior: which prior that parameter got. "own-bins" is Jeffreys' from the bins that have
            no other signal. If there are none, it is "flat-in-yield".
        method, diagnostics, pulls, draws: as in `Posterior`.
        match, family, empty_bins, warnings, inputs: as in `Posterior`.

    Example:
        >>> import heprefprior as hrp
        >>> scaling = {"schan": "r_s", "tchan": "r_t"}
        >>> model = hrp.load("examples/datacard_two_signals.txt", scaling=scaling)
        >>> joint = hrp.joint_posterior(model, precision=0.05)
        >>> joint.names, joint.correlation.shape
        (('r_s', 'r_t'), (2, 2))
    """

    _marginals: tuple[Posterior, ...]
    """The first has the run's `pulls` and `draws`. All have its warnings and `diagnostics`."""
    correlation: Array
    correlation_error: Array
    _points: Draws
    """More draws than `draws`, of the parameters of interest alone, for histograms and contours."""
    first: str | None = None
    first_prior: FirstPrior | None = None
    # These are taken from the first marginal.
    method: Method = field(init=False)
    match: Match | None = field(init=False)
    family: Family | None = field(init=False)
    empty_bins: EmptyBins | None = field(init=False)
    warnings: tuple[str, ...] = field(init=False)
    inputs: tuple[InputFile, ...] = field(init=False)
    diagnostics: Diagnostics | None = field(init=False)
    pulls: tuple[Pull, ...] = field(init=False)
    draws: Draws | None = field(init=False)

    def __post_init__(self) -> None:
        for name in (own.name for own in fields(self) if not own.init):
            object.__setattr__(self, name, getattr(self._marginals[0], name))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters of interest, in the order of `correlation`."""
        return tuple(marginal.parameter for marginal in self._marginals)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters of interest, in the order of `correlation`."""
        return tuple(parameter.name for parameter in self.parameters)

    def marginal(self, name: str) -> Posterior:
        """The posterior of one parameter, with the others integrated out.

        Args:
            name: one of `names`.

        Example:
            >>> import heprefprior as hrp
            >>> scaling = {"schan": "r_s", "tchan": "r_t"}
            >>> model = hrp.load("examples/datacard_two_signals.txt", scaling=scaling)
            >>> joint = hrp.joint_posterior(model, precision=0.02)
            >>> round(joint.marginal("r_s").median())
            2
        """
        number = self.names.index(choice(name, self.names, "name"))
        if (draws := self.draws) is not None:
            order = [number, *(k for k in range(len(draws.names)) if k != number)]
            draws = Draws(
                tuple(draws.names[k] for k in order), draws.values[:, order], draws.weights
            )
        return replace(self._marginals[number], pulls=self.pulls, draws=draws)

    def to_hist(
        self,
        bins: int | Sequence[int | ArrayLike] | Mapping[str, int | ArrayLike] | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> "hist.Hist[Any]":
        """The probability per bin, on an axis named after each parameter.

        It is filled from weighted draws, so each bin has Monte Carlo noise. The tails are in the
        flow bins, and the sum with flow is 1.

        Args:
            bins: their number on every axis; or a number or edges for each axis, in a list or by
                name. The default is 40, and fewer from four parameters on.
            names: the parameters to keep, in the order of the axes. By default, all.

        Example:
            >>> import heprefprior as hrp
            >>> scaling = {"schan": "r_s", "tchan": "r_t"}
            >>> model = hrp.load("examples/datacard_two_signals.txt", scaling=scaling)
            >>> joint = hrp.joint_posterior(model, precision=0.02)
            >>> joint.to_hist({"r_s": 10, "r_t": [0, 1, 5]}).shape
            (10, 2)
        """
        asked = self.names if names is None else [names] if isinstance(names, str) else names
        chosen = [self.marginal(name) for name in asked]
        densities = {marginal.parameter: marginal._density for marginal in chosen}
        if not 0 < len(densities) == len(chosen):
            raise InputError(f"names must hold one or more parameters, each once; got {names!r}")
        return histogram.joint_hist(densities, self._points, bins)

    def to_arviz(self, *, seed: int = 0) -> Any:
        """The draws as `Posterior.to_arviz` gives them, with a variable for each parameter.

        Args:
            seed: of the resampling to equal weights.

        Example:
            >>> import heprefprior as hrp
            >>> scaling = {"schan": "r_s", "tchan": "r_t"}
            >>> model = hrp.load("examples/datacard_two_signals.txt", scaling=scaling)
            >>> joint = hrp.joint_posterior(model, precision=0.02)
            >>> list(joint.to_arviz().posterior)
            ['r_s', 'r_t', 'nuisances']
        """
        return inference_data.to_arviz(self, self.parameters, self._marginals[0].ppf, seed)

    def _summaries(self, *levels: Any, **named: Any) -> dict[str, Summary]:
        return {own.parameter.name: summarise(own, *levels, **named) for own in self._marginals}

    def _sheets(self, **levels: Any) -> list[Sheet]:
        each = [
            replace(sheet, parameter=own.parameter)
            for own in self._marginals
            for sheet in replace(own, pulls=())._sheets(**levels)
        ]
        return [*each, self._correlations(), Pulls(self.pulls)._sheet()]

    def _correlations(self) -> Sheet:
        description = "The posterior correlation of each pair of parameters of interest."
        return correlation_sheet("joint", description, self, *np.triu_indices(len(self.names), 1))

    def _joint_tables(self, posteriors: Mapping[str, Any]) -> list[Table]:
        def cell(value: float, error: float) -> str:
            return "none" if np.isnan(value) else measured(value, error)

        sheet = self._correlations()
        cells = [own._correlations().dependent[0].cells(cell) for own in posteriors.values()]
        rows = list(zip(*(names.values for names in sheet.independent), *cells, strict=True))
        lacking = any("none" in own for own in cells)
        note = "A parameter whose tail is too heavy for a variance has no correlation." * lacking
        title = "Correlations of the parameters of interest"
        return [sheet.table(title, ("Parameter", "With", *posteriors), rows, 2, note)]

    def _precision_text(self, precision: float) -> str:
        return f"The least precise parameter has a relative error of {precision:.2%}"

    def _conventions(self) -> Sequence[str]:
        return self._marginals[0]._conventions()

    def _order_notes(self) -> Sequence[str]:
        if self.method != "method1":
            return []
        if self.first is None or self.first_prior is None:
            return ["Method 1 takes the parameters in no order."]
        return [f"Method 1 takes {self.first} first. {_FIRST_PRIORS[self.first_prior]}"]


AnyPosterior: TypeAlias = Posterior | JointPosterior


def correlation_sheet(
    key: str, description: str, result: Any, first: Indices, second: Indices
) -> Sheet:
    """A row for each of these pairs in the `correlation` of a joint posterior or a fit."""
    values = result.correlation[first, second].tolist()
    errors = result.correlation_error[first, second].tolist()
    names = [
        Column("name", "Parameter", [result.names[i] for i in first]),
        Column("other", "Other parameter", [result.names[i] for i in second]),
    ]
    correlations = Column("correlation", "Correlation", values, errors=errors)
    return Sheet(key, description, names, [correlations])
