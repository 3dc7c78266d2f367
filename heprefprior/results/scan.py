"""Upper limits over a range of signal hypotheses."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from itertools import compress
from typing import Any, Literal

from heprefprior._checks import as_float
from heprefprior._types import Method
from heprefprior.model.binned import Parameter
from heprefprior.results.expected import (
    BAND_NAMES,
    Band,
    Nuisances,
    Region,
    band_cells,
    constraint_notes,
    region_text,
    regions_sheet,
)
from heprefprior.results.reports import Provenance, StudyResult
from heprefprior.results.sheets import Column, Sheet, column
from heprefprior.results.tables import METHOD_NAMES, Row, Table, axis_label, percent, with_error

_BAND_KEYS = ("minus2", "minus1", "median", "plus1", "plus2")
_BAND_TITLES = ("-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")


@dataclass(frozen=True)
class ScanPoint:
    """The limits for one signal hypothesis of a `Scan`.

    For a signed parameter, `observed` and `expected` are the upper end of the central interval.
    The lower ends and the regions are None for any other parameter.

    Attributes:
        name: the mass as it was given, or the name of the patch.
        coordinates: one value for each of the scan's `coordinate_names`.
        observed: the observed upper limit, or None in a blind scan.
        expected: the limit expected without signal, at −2σ, −1σ, the median, +1σ and +2σ.
        theory: the predicted value, if there is one.
        observed_lower: the lower end of the central interval.
        expected_lower: its five quantiles, in rising order.
        observed_error, expected_errors, observed_lower_error, expected_lower_errors: the numerical
            or Monte Carlo standard errors.
        observed_region: the highest-density region, as the two ends of each of its pieces.
        expected_region: the same if the counts are their means.

    Example:
        >>> import heprefprior as hrp
        >>> scan = hrp.scan("examples/mass_scan.yaml", "flat", asimov=True, workers=1)
        >>> point = scan.points[0]
        >>> point.observed > 0, len(point.expected)
        (True, 5)
    """

    name: str
    coordinates: tuple[float | str, ...]
    observed: float | None
    observed_error: float | None
    expected: Band
    expected_errors: Band
    theory: float | None = None
    observed_lower: float | None = None
    observed_lower_error: float | None = None
    expected_lower: Band | None = None
    expected_lower_errors: Band | None = None
    observed_region: Region | None = None
    expected_region: Region | None = None

    def _band(self, suffix: str) -> tuple[Band, Band]:
        """The expected limits with this suffix, and their errors."""
        return getattr(self, f"expected{suffix}"), getattr(self, f"expected{suffix}_errors")

    def _regions(self) -> dict[str, Region]:
        regions = {"observed": self.observed_region, "expected": self.expected_region}
        return {kind: region for kind, region in regions.items() if region}

    def _is_named_by_value(self) -> bool:
        return self.coordinates in ((self.name,), (as_float(self.name),))


@dataclass(frozen=True)
class Crossing:
    """Where a limit of a `Scan` meets the theory curve, which is the limit on the mass.

    Attributes:
        limit: whether it is the "observed" limit, or the median "expected" one.
        coordinate: where they meet, along the axis of the scan.
        excluded: the side of `coordinate`, "below" or "above", on which the limit is under the
            theory curve.

    Example:
        >>> import heprefprior as hrp
        >>> scan = hrp.scan("examples/mass_scan.yaml", "flat", asimov=True, workers=1,
        ...                 theory="examples/mass_scan_theory.csv")
        >>> {crossing.limit: crossing.excluded for crossing in scan.crossings}
        {'observed': 'below', 'expected': 'below'}
    """

    limit: Literal["observed", "expected"]
    coordinate: float
    excluded: Literal["below", "above"]


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Provenance, StudyResult):
    """Observed and expected upper limits, with one point for each signal hypothesis.

    `heprefprior.scan` makes it.

    Attributes:
        method: the prior of the posteriors.
        cl: the credibility of the limits.
        parameter: the parameter of interest.
        coordinate_names: what the coordinates are: ("mass",), or the labels of a patch set.
        points: a `ScanPoint` for each hypothesis, in the order of their coordinates.
        axis: which coordinate the points lie along. It is None unless a single, numerical one
            varies.
        toys: the simulated experiments per point. It is zero unless `ensemble` is "toys".
        ensemble, nuisances, control_regions: where the expected limits come from, as in
            `Expected`. A warning names any point that differs.
        theory: the theory curve along the axis, as pairs of a coordinate and a value.
        crossings: a `Crossing` for each place where a limit meets that curve.
        match, family, empty_bins, warnings, inputs: as in `Posterior`.

    Example:
        >>> import heprefprior as hrp
        >>> scan = hrp.scan("examples/mass_scan.yaml", "flat", asimov=True, workers=1)
        >>> scan.coordinate_names, scan.ensemble
        (('mass',), 'asimov')
    """

    method: Method
    cl: float
    parameter: Parameter
    coordinate_names: tuple[str, ...]
    points: tuple[ScanPoint, ...]
    axis: int | None
    toys: int
    ensemble: Literal["toys", "sum", "asimov"]
    theory: tuple[tuple[float, float], ...] = ()
    crossings: tuple[Crossing, ...] = ()
    _: KW_ONLY
    nuisances: Nuisances = "prior"
    control_regions: tuple[str, ...] = ()

    def _subject(self) -> str:
        what = "central intervals for" if self.parameter.signed else "upper limits on"
        return f"{percent(self.cl)} {what} {axis_label(self.parameter)}"

    def _ends(self) -> dict[str, str]:
        """The ends that have limits, each with the suffix of its fields in a `ScanPoint`."""
        return {"lower": "_lower", "upper": ""} if self.parameter.signed else {"upper": ""}

    def _limits(self, end: str, suffix: str) -> Iterator[Column]:
        """The observed limits on one end, and then the five expected ones."""
        name, unit = f"{end} end" if self.parameter.signed else "limit", self.parameter.unit
        yield column(f"observed{suffix}", f"Observed {name}", self.points, unit)
        bands = [point._band(suffix) for point in self.points]
        for i, (key, level) in enumerate(zip(_BAND_KEYS, _BAND_TITLES, strict=True)):
            values, errors = [band[i] for band, _ in bands], [band[i] for _, band in bands]
            title = f"Expected {name}, {level}"
            yield Column(f"expected{suffix}_{key}", title, values, unit, errors)

    def _sheets(self, **levels: Any) -> list[Sheet]:
        places = [
            Column(label, label, [point.coordinates[i] for point in self.points])
            for i, label in enumerate(self.coordinate_names)
        ]
        if self.axis is None:
            places.append(column("name", "Signal", self.points))
        numbers = [own for end in self._ends().items() for own in self._limits(*end)]
        numbers.append(column("theory", "Theory", self.points, self.parameter.unit))
        numbers = [own for own in numbers if set(own.values) != {None}]
        notes = constraint_notes(self.nuisances, self.control_regions)
        pieces = [
            (point.name, kind, piece)
            for point in self.points
            for kind, region in point._regions().items()
            for piece in region
        ]
        names, kinds, ends = zip(*pieces, strict=True) if pieces else ((), (), ())
        whose = Column("name", "name", names), Column("data", "data", kinds)
        return [
            Sheet("scan", " ".join([f"{self._subject()}.", *notes]), places, numbers),
            regions_sheet(self.parameter, self.cl, ends, *whose),
        ]

    def _tables(self, whole: bool) -> list[Table]:
        observed = any(point.observed is not None for point in self.points)
        theory = any(point.theory is not None for point in self.points)
        shown = (True, self.parameter.signed, observed, *[True] * len(BAND_NAMES), theory)
        ends, rows = self._ends(), list[Row]()
        seen = {end: next(self._limits(end, ends[end])).cells(with_error) for end in ends}
        for i, point in enumerate(self.points):
            predicted = "" if point.theory is None else f"{point.theory:.5g}"
            for end, suffix in ends.items():
                row = (point.name, end, seen[end][i], *band_cells(*point._band(suffix)), predicted)
                rows.append(tuple(compress(row, shown)))
            for kind, region in point._regions().items():
                rows.append((point.name, f"{kind} region", region_text(region)))
        by_value = all(point._is_named_by_value() for point in self.points)
        first = self.coordinate_names[0] if by_value else "Point"
        header = tuple(compress((first, "", "Observed", *BAND_NAMES, "Theory"), shown))
        which = f"{'observed and ' * observed}expected without signal"
        title = f"{METHOD_NAMES[self.method]}: {self._subject()}, {which}"
        return [Table(title, header, tuple(rows), 1 + self.parameter.signed, "scan")]

    def _notes(self) -> list[str]:
        notes = constraint_notes(self.nuisances, self.control_regions)
        if self.ensemble != "sum":
            source = f"{self.toys:,} toys per point" if self.ensemble == "toys" else "Asimov data"
            notes.append(f"The expected limits are from {source}.")
        if self.parameter.signed:
            notes.append(
                "The regions are of highest density. The expected one is for the mean counts."
            )
        return notes + [
            f"The {crossing.limit} limit crosses the theory curve at "
            f"{self.coordinate_names[self.axis or 0]} = {crossing.coordinate:.4g}, "
            f"and excludes the side {crossing.excluded}."
            for crossing in self.crossings
        ]
