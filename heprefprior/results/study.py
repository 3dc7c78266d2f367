"""What the results of all studies share."""

from heprefprior._notes import all_converged
from heprefprior.results.tables import Tabulated


class StudyResult(Tabulated):
    """The result of many posteriors, whose warnings it has gathered."""

    warnings: tuple[str, ...]

    @property
    def converged(self) -> bool:
        """False if a sampled run behind this result did not converge. A warning says which."""
        return all_converged(self.warnings)
