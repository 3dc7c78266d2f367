"""Results as a HEPData submission."""

import math
import os
import re
import tarfile
import tempfile
import warnings
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from heprefprior._checks import number, optional_module, probability
from heprefprior._files import atomic_path
from heprefprior._version import __version__
from heprefprior.errors import HepRefPriorError, InputError
from heprefprior.model.channel import Axis
from heprefprior.results.joint import JointPosterior
from heprefprior.results.posterior import Posterior
from heprefprior.results.postfit import FitChannel, PostFit, bin_names, samples_in, yield_lines
from heprefprior.results.reports import NOT_CONVERGED, converged, sheets
from heprefprior.results.sheets import Column, Sheet
from heprefprior.results.tables import METHOD_NAMES, equals
from heprefprior.writers import schema
from heprefprior.writers.files import checked_path, inputs_of
from heprefprior.writers.schema import result_names, safe_names

_DIGITS = 8
_PAIR_BINS = (25, 12)
"""On each axis of a pair's table: for up to three parameters, and for more."""
_LONGEST_NAME = 45
"""Leaves room for the kind of table within HEPData's 64 characters."""
_LONGEST_TABLE_NAME = 60
"""Leaves room for a number that tells two cut names apart."""
_UNIT = re.compile(r"(?P<name>.*\S)\s*\[(?P<unit>[^][]+)\]\s*")
_COMMENT = (
    f"Bayesian results from heprefprior {__version__}. Method 1 and Method 2 are the reference "
    "priors of Demortier, Jain and Prosper, Phys. Rev. D 82, 034002 (2010)."
)

_Qualifier: TypeAlias = tuple[str, float | str, str]
"""A name, a value and a unit."""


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

    A posterior gives tables of its quantiles, its density and its pulls. A post-fit result adds
    each channel's data and yields, and its other tables. A joint posterior gives the tables of each
    marginal, the correlations, and the probabilities in each plane. A study gives its numbers.

    Args:
        path: where to write.
        results: a result, or a list or a mapping of results.
        cl: a probability to include among the quantiles.
        luminosity: in fb⁻¹.
        energy: the centre-of-mass energy, in TeV.

    Example:
        >>> import heprefprior as hrp
        >>> post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=1.0))
        >>> hrp.write_hepdata("submission.tar.gz", post, energy=13.6)
    """
    target = checked_path(path)
    if not target.name.endswith(".tar.gz"):
        raise InputError(f"the name of a HEPData archive must end in .tar.gz; got {target}")
    probability(cl, "cl")
    qualifiers: list[_Qualifier] = []
    if energy is not None:
        qualifiers.append(("SQRT(S)", round(1000 * number(energy, "energy", above=0), 6), "GeV"))
    if luminosity is not None:
        qualifiers.append(("LUMINOSITY", number(luminosity, "luminosity", above=0), "fb$^{-1}$"))
    library = hepdata_library()
    tables: list[Any] = []
    names = safe_names(name[:_LONGEST_NAME] for name in result_names(results))
    for name, (_, result) in zip(names, schema.members(results), strict=True):
        method = [("METHOD", METHOD_NAMES[result.method], "")] if hasattr(result, "method") else []
        for sheet, own in _contents(result, cl):
            key = sheet.key if sheet.parameter is None else _named(sheet.key, sheet.parameter.name)
            title = stem = f"{name} {key}"[:_LONGEST_TABLE_NAME]
            copies = 1
            while any(_file_name(table.name) == _file_name(title) for table in tables):
                copies += 1
                title = f"{stem} {copies}"
            tables.append(_table(library, title, sheet, result, [*own, *method, *qualifiers]))
    if energy is not None:
        for table in tables:
            table.keywords["cmenergies"] = [qualifiers[0][1]]

    with (
        atomic_path(target, inputs=inputs_of(results)) as temporary,
        tempfile.TemporaryDirectory() as folder,
    ):
        _write_submission(library, tables, Path(folder))
        with tarfile.open(temporary, "w:gz") as archive:
            for file in sorted(Path(folder).iterdir()):
                archive.add(file, arcname=file.name)


def _file_name(table: str) -> str:
    """hepdata_lib names a table's file like this, and would write one over another."""
    return table.lower().replace(" ", "_")


def _contents(result: schema.Result, cl: float) -> Iterator[tuple[Sheet, list[_Qualifier]]]:
    """Each table, with its own qualifiers."""
    for sheet in sheets(result, cl=cl):
        if sheet.key not in ("summary", "yields", "bins"):
            yield sheet, []
    if isinstance(posterior := getattr(result, "_whole", result), Posterior):
        yield _density("density", posterior), []
    elif isinstance(posterior, JointPosterior):
        for name in posterior.names:
            yield _density(_named("density", name), posterior.marginal(name)), []
        for pair in combinations(posterior.names, 2):
            yield _plane(posterior, pair), []
    if isinstance(result, PostFit):
        names = safe_names(channel.name for channel in result.channels)
        for name, channel in zip(names, result.channels, strict=True):
            for stage in ("prefit", "postfit"):
                sheet = _yields(f"{stage} {name}", result, channel, prefit=stage == "prefit")
                yield sheet, [("CHANNEL", channel.name, "")]


def _named(key: str, *parameters: str) -> str:
    return " ".join([key, *safe_names(parameters)])


def _plane(joint: JointPosterior, names: tuple[str, str]) -> Sheet:
    histogram = joint.to_hist(_PAIR_BINS[len(joint.names) > 3], names=names)
    places = np.indices(histogram.shape).reshape(2, -1)
    columns = [
        Column(name, name, [axis.bin(i) for i in place], joint.marginal(name).parameter.unit)
        for name, axis, place in zip(names, histogram.axes, places, strict=True)
    ]
    return Sheet(
        _named("probability", *names),
        f"The posterior probability in bins of {names[0]} and {names[1]}, from weighted draws. "
        f"Outside the bins lies {max(1 - histogram.values().sum(), 0):.2g}.",
        columns,
        (Column("probability", "Probability", histogram.values().ravel().tolist()),),
    )


def _yields(key: str, fit: PostFit, channel: FitChannel, *, prefit: bool) -> Sheet:
    bins = fit._bins(channel.name)
    samples = samples_in(fit, bins)
    lines = yield_lines(fit.prefit if prefit else fit.yields, samples)
    labels = {process.name: process.label for process in fit.processes}
    columns = [Column("data", "Data", channel.observed.tolist(), "Events")]
    for i, (name, everywhere) in enumerate(lines):
        own, title = everywhere[bins], (labels[name] if i < len(samples) else None) or name
        errors = None if prefit else own.mean_error.tolist()
        columns.append(Column(name, title, own.mean.tolist(), "Events", errors, own.std.tolist()))
    when = "after the fit"
    if prefit:
        at = ", ".join(equals(parameter, parameter.reference) for parameter in fit.parameters)
        when = f"before the fit, with the signal at {at}"
    description = f"The data and the yields in {channel.name}, {when}."
    return Sheet(key, description, _axes(channel), columns)


def _axes(channel: FitChannel) -> tuple[Column, ...]:
    """Each bin's range or category on each axis. A label's last brackets hold its unit."""
    names = tuple(bin_names(channel))
    axes = channel.axes or (Axis(channel.axis_label, channel.edges, names),)
    places = np.unravel_index(np.arange(channel.observed.size), [axis.size for axis in axes])
    columns = []
    for axis, place in zip(axes, places, strict=True):
        parts = _UNIT.fullmatch(axis.label)
        title, unit = parts.groups() if parts else (axis.label or "Bin", "")
        if axis.edges is None:
            values: list[Any] = [(axis.categories or ())[i] for i in place]
        elif np.isfinite(axis.edges).all():
            values = [(axis.edges[i], axis.edges[i + 1]) for i in place]
        else:  # the format has no open bins
            values = [f"{axis.edges[i]:.8g} to {axis.edges[i + 1]:.8g}" for i in place]
        columns.append(Column(title, title, values, unit))
    return tuple(columns)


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


def _density(key: str, posterior: Posterior) -> Sheet:
    edges = posterior.to_hist().axes[0].edges
    x = edges[1:] if math.isinf(posterior.pdf(edges[0])) else edges
    name, unit = posterior.parameter.name, posterior.parameter.unit
    return Sheet(
        key,
        f"The posterior of {name}.",
        (Column("x", name, x.tolist(), unit),),
        (
            Column("pdf", "Density", posterior.pdf(x).tolist(), f"1/({unit})" if unit else ""),
            Column("cdf", "Cumulative probability", posterior.cdf(x).tolist()),
        ),
    )


def _table(
    library: Any, name: str, content: Sheet, result: schema.Result, qualifiers: list[_Qualifier]
) -> Any:
    table = library.Table(name)
    remarks = [content.description, *result._conventions(), *result._order_notes()]
    if not converged(result):
        remarks.append(f"The sampling has {NOT_CONVERGED}.")
    table.description, table.location = " ".join(remarks), "Computed with heprefprior"
    for column in (*content.independent, *content.dependent):
        independent = any(column is other for other in content.independent)
        binned = isinstance(column.values[0], tuple)
        variable = library.Variable(
            column.title,
            is_independent=independent,
            is_binned=binned,
            units=column.unit,
            values=[value if binned else _cell(value) for value in column.values],
            zero_uncertainties_warning=False,
        )
        variable.digits = _DIGITS
        if column.stds is not None:
            uncertainty = library.Uncertainty("standard deviation")
            uncertainty.values = column.stds
            variable.add_uncertainty(uncertainty)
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
