"""What all commands that compute something do: check options, read, run, print and write."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from heprefprior._checks import choice, probability
from heprefprior._types import ALL_METHODS, Method
from heprefprior.cli import terminal, values
from heprefprior.cli.inputs import read_model
from heprefprior.cli.options import Ensemble, Parallel, Source, Study, given
from heprefprior.cli.output import Destination, Plot
from heprefprior.engines.options import Options
from heprefprior.errors import HepRefPriorError, ImproperPosteriorError
from heprefprior.model.binned import Model
from heprefprior.results.tables import METHOD_NAMES, Report

_Result = TypeVar("_Result")


def chosen_methods(study: Study, default: Sequence[Method]) -> list[Method]:
    names = values.items(study.methods) or default
    return list(dict.fromkeys(choice(name, ALL_METHODS, "--method") for name in names))


def toy_arguments(ensemble: Ensemble) -> dict[str, Any]:
    """The arguments of `expected` that the user gave, checked."""
    from heprefprior.studies.expected import ToySettings  # `count` starts sooner without it

    regions = values.items(ensemble.control_region)
    arguments = given(ensemble.given() | {"control_region": None, "control_regions": regions})
    ToySettings(**arguments)
    return arguments


def existing(outcomes: Mapping[Method, _Result | str]) -> dict[Method, _Result]:
    """The results, without the texts that say why a method has none. There must be one."""
    results = {method: found for method, found in outcomes.items() if not isinstance(found, str)}
    if not results:
        raise HepRefPriorError("\n".join(dict.fromkeys(map(str, outcomes.values()))))
    return results


class Job:
    """One run of a command. Making it checks the options, before the input is read.

    `stems` are those of the result files, and `page` says whether there is a report too.
    """

    default_methods: Sequence[Method] = ("method1",)

    def __init__(self, study: Study, parallel: Parallel, *stems: str, page: bool = False) -> None:
        self.name, self.cl = stems[0], probability(study.cl, "--cl")
        self.methods = chosen_methods(study, self.default_methods)
        self.sampling: dict[str, Any] = study.sampling.given() | {"progress": parallel.progress}
        self.arguments = {"cl": self.cl, **self.sampling, **parallel.given()}
        """Those that a study of limits takes."""
        self.options = Options(**self.sampling)
        self.warnings = terminal.Warnings(study.strict)
        self.destination = Destination(study.output, *stems, page=page)

    def read(self, source: Source, **needs: Any) -> Model:
        """The model, whose files are from now on safe from being overwritten."""
        model = read_model(source, self.warnings, **needs)
        self.destination.protect(model.inputs)
        return model

    def each_method(
        self, study: Callable[..., Any], subject: object, **arguments: Any
    ) -> dict[Method, Any]:
        """Run a study for each method, print and write it, and return the results that exist."""
        outcomes: dict[Method, Any] = {}
        reports = []
        for method in self.methods:
            try:
                found = outcomes[method] = study(
                    subject, method, **self.arguments, **given(arguments)
                )
            except ImproperPosteriorError as error:
                outcomes[method] = str(error)
                reports.append(Report((), (f"{METHOD_NAMES[method]}: none: {error}",)))
            else:
                self.warnings.add(found.warnings)
                reports.append(found._report())
        results = existing(outcomes)
        self.show(reports, outcomes)
        self.destination.protect(source for found in results.values() for source in found.inputs)
        self.destination.write(self.name, results, cl=self.cl)
        return results

    def show(self, reports: list[Report], outcomes: Mapping[Any, Any]) -> None:
        """Print the tables of a study, or the JSON of its `outcomes`."""
        from heprefprior.cli.documents import studies_document  # `count` starts sooner without it

        self.destination.show(reports, lambda: studies_document(outcomes, self.warnings.seen))

    def named(self, plot: Plot, method: Method, ending: str = "") -> Plot:
        """The plot with the method in the name of its file, if there are several methods."""
        name = f"{plot.name}-{method}" if len(self.methods) > 1 else plot.name
        return replace(plot, name=name + ending)
