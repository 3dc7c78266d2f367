"""The posterior of several parameters of interest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from numpy.typing import ArrayLike

from heprefprior._checks import choice
from heprefprior._files import InputFile
from heprefprior._types import Array, EmptyBins, Family, Match, Method
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.results import histogram, inference_data
from heprefprior.results.posterior import Posterior
from heprefprior.results.sampling import Diagnostics, Draws, Pull
from heprefprior.results.study import StudyResult

if TYPE_CHECKING:
    import hist

FirstPrior: TypeAlias = Literal["own-bins", "flat-in-yield"]


@dataclass(frozen=True, eq=False, repr=False)
class JointPosterior(StudyResult):
    """The joint posterior of the parameters of interest, which `joint_posterior` gives.

    It prints as tables of the marginal posteriors and their correlations. Quote limits and
    intervals from `marginal`.
    """

    _marginals: tuple[Posterior, ...]
    """The first has the run's `pulls` and `draws`. All have its warnings and `diagnostics`."""
    correlation: Array
    """(parameters, parameters). It is NaN for a parameter that has no variance."""
    correlation_error: Array
    _points: Draws
    """More draws than `draws`, of the parameters of interest alone, for histograms and contours."""
    first: str | None = None
    """The parameter that Method 1 took first, if any."""
    first_prior: FirstPrior | None = None
    """Which prior that parameter got: Jeffreys' from the bins that have no other signal or, if
    there are none, one that is flat in its yield."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(marginal.parameter for marginal in self._marginals)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters of interest, in the order of `correlation`."""
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def method(self) -> Method:
        return self._marginals[0].method

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._marginals[0].warnings

    @property
    def inputs(self) -> tuple[InputFile, ...]:
        return self._marginals[0].inputs

    @property
    def match(self) -> Match | None:
        return self._marginals[0].match

    @property
    def family(self) -> Family | None:
        return self._marginals[0].family

    @property
    def empty_bins(self) -> EmptyBins | None:
        return self._marginals[0].empty_bins

    @property
    def route(self) -> Literal["exact", "sampled"]:
        return self._marginals[0].route

    @property
    def diagnostics(self) -> Diagnostics | None:
        return self._marginals[0].diagnostics

    @property
    def pulls(self) -> tuple[Pull, ...]:
        return self._marginals[0].pulls

    @property
    def draws(self) -> Draws | None:
        """Of the parameters of interest, and then the nuisance parameters."""
        return self._marginals[0].draws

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
        number, whole = self.names.index(choice(name, self.names, "name")), self._marginals[0]
        if (draws := whole.draws) is not None:
            order = [number, *(k for k in range(len(draws.names)) if k != number)]
            draws = Draws(
                tuple(draws.names[k] for k in order), draws.values[:, order], draws.weights
            )
        return replace(self._marginals[number], pulls=whole.pulls, draws=draws)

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
        return inference_data.to_arviz(self._marginals, seed)


def marginals(result: Posterior | JointPosterior) -> tuple[Posterior, ...]:
    """One for each parameter of interest. The first has the run's pulls and draws."""
    return result._marginals if isinstance(result, JointPosterior) else (result,)
