"""Results as a HEPData submission."""

import math
import os
import tarfile
import tempfile
import warnings
from pathlib import Path
from typing import Any

from heprefprior._checks import number, optional_module, probability
from heprefprior._files import atomic_path
from heprefprior._version import __version__
from heprefprior.errors import HepRefPriorError, InputError
from heprefprior.results.posterior import Posterior
from heprefprior.results.reports import NOT_CONVERGED, conventions, converged
from heprefprior.results.tables import METHOD_NAMES
from heprefprior.writers import schema
from heprefprior.writers.columns import Column, Sheet, sheet
from heprefprior.writers.files import checked_path, inputs_of, result_names, safe_names

_DIGITS = 8
_LONGEST_NAME = 45
"""Leaves room for the kind of table within HEPData's 64 characters."""
_COMMENT = (
    f"Bayesian results from heprefprior {__version__}. Method 1 and Method 2 are the reference "
    "priors of Demortier, Jain and Prosper, Phys. Rev. D 82, 034002 (2010)."
)


def hepdata_library() -> Any:
    # Importing it adds a filter, and loads ROOT where there is one, with ROOT's own remarks.
    with warnings.catch_warnings(action="ignore"):
        return optional_module("hepdata_lib", extra="hepdata", purpose="The export to HEPData")


def write_hepdata(
    path: str | os.PathLike[str],
    results: schema.Results,
    *,
    cl: float = 0.95,
    luminosity: float | None = None,
    energy: float | None = None,
) -> None:
    """Write results as a .tar.gz archive to upload to HEPData, once its validator accepts it.

    A posterior gives a table of quantiles, `cl` among them, and one of its density; a study gives
    one table. `luminosity` is in fb⁻¹ and `energy` in TeV.
    """
    target = checked_path(path)
    if not target.name.endswith(".tar.gz"):
        raise InputError(f"the name of a HEPData archive must end in .tar.gz; got {target}")
    probability(cl, "cl")
    qualifiers: list[tuple[str, float | str, str]] = []
    if energy is not None:
        qualifiers.append(("SQRT(S)", round(1000 * number(energy, "energy", above=0), 6), "GeV"))
    if luminosity is not None:
        qualifiers.append(("LUMINOSITY", number(luminosity, "luminosity", above=0), "fb$^{-1}$"))
    library = hepdata_library()
    tables = []
    names = safe_names(name[:_LONGEST_NAME] for name in result_names(results))
    for name, (_, result) in zip(names, schema.members(results), strict=True):
        shared = [("METHOD", METHOD_NAMES[result.method], ""), *qualifiers]
        kind = "quantiles" if isinstance(result, Posterior) else schema.kind_of(result)
        tables.append(_table(library, f"{name} {kind}", sheet(result, cl), result, shared))
        if isinstance(result, Posterior):
            tables.append(_table(library, f"{name} density", _density(result), result, shared))
    for table in tables:
        if energy is not None:
            table.keywords["cmenergies"] = [qualifiers[0][1]]

    with (
        atomic_path(target, inputs=inputs_of(results)) as temporary,
        tempfile.TemporaryDirectory() as folder,
    ):
        _write_submission(library, tables, Path(folder))
        with tarfile.open(temporary, "w:gz") as archive:
            for file in sorted(Path(folder).iterdir()):
                archive.add(file, arcname=file.name)


def _write_submission(library: Any, tables: list[Any], folder: Path) -> None:
    """As `Submission.create_files` does, which however also writes into the working directory."""
    import yaml
    from hepdata_validator.full_submission_validator import FullSubmissionValidator

    head = {"comment": _COMMENT, "data_license": library.Submission.get_license()}
    (folder / "submission.yaml").write_text(yaml.safe_dump(head, explicit_start=True))
    for table in tables:
        table.write_yaml(str(folder))
    validator = FullSubmissionValidator(autoload_remote_schemas=False)
    if not validator.validate(directory=str(folder)):
        found = [entry.message for each in validator.get_messages().values() for entry in each]
        raise HepRefPriorError(f"HEPData's validator refuses the export: {'; '.join(found)}")


def _density(posterior: Posterior) -> Sheet:
    edges = posterior.to_hist().axes[0].edges
    x = edges[1:] if math.isinf(posterior.pdf(edges[0])) else edges
    name, unit = posterior.parameter.name, posterior.parameter.unit
    return Sheet(
        f"The posterior of {name}.",
        (Column("x", name, x.tolist(), unit),),
        (
            Column("pdf", "Density", posterior.pdf(x).tolist(), f"1/({unit})" if unit else ""),
            Column("cdf", "Cumulative probability", posterior.cdf(x).tolist()),
        ),
    )


def _table(
    library: Any,
    name: str,
    content: Sheet,
    result: schema.Result,
    qualifiers: list[tuple[str, float | str, str]],
) -> Any:
    table = library.Table(name)
    remarks = [content.description, *conventions(result)]
    if not converged(result):
        remarks.append(f"The sampling has {NOT_CONVERGED}.")
    table.description, table.location = " ".join(remarks), "Computed with heprefprior"
    for column in (*content.independent, *content.dependent):
        independent = any(column is other for other in content.independent)
        variable = library.Variable(
            column.title,
            is_independent=independent,
            is_binned=False,
            units=column.unit,
            values=[_cell(value) for value in column.values],
            zero_uncertainties_warning=False,
        )
        variable.digits = _DIGITS
        if column.errors is not None:
            uncertainty = library.Uncertainty("numerical")
            errors = (error if error and math.isfinite(error) else 0.0 for error in column.errors)
            uncertainty.values = [float(f"{error:.2g}") for error in errors]
            variable.add_uncertainty(uncertainty)
        for qualifier in () if independent else qualifiers:
            variable.add_qualifier(*qualifier)
        table.add_variable(variable)
    return table


def _cell(value: float | str | None) -> float | str:
    """HEPData marks a missing value with a dash."""
    return value if isinstance(value, str) or (value is not None and math.isfinite(value)) else "-"
