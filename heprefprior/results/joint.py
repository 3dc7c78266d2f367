"""The posterior of several parameters of interest."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from heprefprior._checks import choice
from heprefprior._types import Array, Method
from heprefprior.model.binned import Parameter
from heprefprior.results.posterior import Posterior
from heprefprior.results.sampling import Diagnostics, Draws, Pull
from heprefprior.results.study import StudyResult

FirstPrior: TypeAlias = Literal["own-bins", "flat-in-yield"]


@dataclass(frozen=True, eq=False, repr=False)
class JointPosterior(StudyResult):
    """The joint posterior of the parameters of interest, which `joint_posterior` gives."""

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
        """
        number, whole = self.names.index(choice(name, self.names, "name")), self._marginals[0]
        if (draws := whole.draws) is not None:
            order = [number, *(k for k in range(len(draws.names)) if k != number)]
            draws = Draws(
                tuple(draws.names[k] for k in order), draws.values[:, order], draws.weights
            )
        return replace(self._marginals[number], pulls=whole.pulls, draws=draws)
