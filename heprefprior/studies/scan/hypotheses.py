"""The signal hypotheses of a scan, each with what it takes to get its model."""

import copy
import fnmatch
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

from heprefprior._checks import closest
from heprefprior._files import InputFile
from heprefprior._progress import progress_bar
from heprefprior.errors import HepRefPriorError, InputError
from heprefprior.model.binned import Model
from heprefprior.readers.histfactory.format import WorkspaceReader
from heprefprior.readers.histfactory.patches import PatchFile
from heprefprior.readers.histfactory.schema import check_patch
from heprefprior.readers.io.text import InMemory
from heprefprior.readers.masses import mass_coordinate, mass_text
from heprefprior.readers.options import ReadOptions
from heprefprior.readers.source import Source

MAX_POINTS = 10_000

Coordinates: TypeAlias = tuple[float | str, ...]

_MASS = ("mass",)


@dataclass(frozen=True)
class Unread:
    """An analysis file at one mass. Filling it can be most of the work, so its task does that."""

    path: str
    options: ReadOptions
    inputs: tuple[InputFile, ...]

    def model(self) -> Model:
        return _model(Source(self.path, self.options))


@dataclass(frozen=True)
class Unpatched:
    """A workspace that all points share, with the patches of one. Its task applies them."""

    source: Source
    inputs: tuple[InputFile, ...]

    @classmethod
    def of(
        cls,
        source: Source,
        reader: WorkspaceReader,
        files: list[PatchFile],
        name: str | None = None,
    ) -> "Unpatched":
        inputs = (*reader.workspace.inputs, *(file.record for file in files))
        source = copy.copy(source)
        source.reader = reader = copy.copy(reader)
        options = replace(source.options, patch=None, patch_name=name, progress=False)
        source.options = reader.options = options
        reader.patches = files
        return cls(source, inputs)

    def model(self) -> Model:
        return _model(self.source)


@dataclass(frozen=True)
class Point:
    name: str
    coordinates: Coordinates
    subject: Model | Unread | Unpatched

    def identity(self) -> object:
        """All that its model depends on. A workspace is slow to pickle, so checksums do."""
        if isinstance(self.subject, Unpatched):
            return self.name, self.coordinates, self.subject.inputs, self.subject.source.options
        return self


@contextmanager
def at_point(name: str) -> Iterator[None]:
    """Say in any of our errors which point it is about, and keep its type."""
    try:
        yield
    except HepRefPriorError as error:
        raise type(error)(f"scan point {name!r}: {error}") from error.__cause__


def hypotheses(
    subject: Any, masses: object, patch_names: object, options: ReadOptions
) -> tuple[tuple[str, ...], list[Point]]:
    """The labels of the coordinates, and the points in their order.

    Every point is checked here, so that a bad one does not show only after hours of work. Of a
    patch set only the form is checked, since applying each patch takes as long as a whole load.
    """
    if isinstance(subject, Model):
        raise InputError("a scan needs several signals: give a file, or a mapping {mass: model}")
    if isinstance(subject, Mapping) and any(isinstance(m, Model) for m in subject.values()):
        chosen = {"mass": masses, "patch_name": patch_names}
        given = [*options.given(), *(name for name, value in chosen.items() if value is not None)]
        return _MASS, _ordered(_from_models(subject, given))
    names = None if masses is None else _masses(masses)
    patterns = None if patch_names is None else _as_list(patch_names, "patch_name")
    first = replace(
        options, mass=names[0] if names else None, patch_name=patterns[0] if patterns else None
    )
    source = Source(subject, first)
    source.check_options()
    if isinstance(source.reader, WorkspaceReader):
        return _from_patches(source, source.reader, patterns)
    if not (names or source.reader.masses):
        raise InputError(
            f"{source.content.name} lists no masses. Give those to scan as mass (--mass 200,300)"
        )
    names = names or _masses(source.reader.masses)
    points = []
    for name in _with_progress(names, options):
        with at_point(name):
            points.append(Point(name, (mass_coordinate(name),), _at_mass(source, name)))
    return _MASS, _ordered(points)


def axis_of(points: list[Point]) -> int | None:
    """The one coordinate that varies, if there is just one and it is a number."""
    columns = list(zip(*(point.coordinates for point in points), strict=True))
    varying = [index for index, column in enumerate(columns) if len(set(column)) > 1]
    if len(columns) == 1:
        varying = [0]
    if len(varying) != 1 or len(set(columns[varying[0]])) < len(points):
        return None
    return None if any(isinstance(x, str) for x in columns[varying[0]]) else varying[0]


def _as_list(values: object, what: str) -> list[Any]:
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        return [values]
    items = list(islice(values, MAX_POINTS + 1))
    if len(items) > MAX_POINTS:
        raise InputError(f"{what} has more entries than the limit of {MAX_POINTS:,}")
    if not items:
        raise InputError(f"{what} is empty")
    return items


def _masses(masses: object) -> list[str]:
    names = list(map(mass_text, _as_list(masses, "mass")))
    mass, times = Counter(map(mass_coordinate, names)).most_common(1)[0]
    if times > 1:
        raise InputError(f"the mass {mass_text(mass)} is given {times} times")
    return names


def _with_progress(names: list[str], options: ReadOptions) -> Iterator[str]:
    with progress_bar("Reading", show=options.progress) as advance:
        for done, name in enumerate(names):
            advance(done / len(names))
            yield name


def _model(source: Source, **hypothesis: str | None) -> Model:
    model = source.model(**hypothesis)
    source.check_signal(model)
    return model


def _at_mass(source: Source, mass: str) -> Model | Unread:
    if source.format != "analysis":
        return _model(source, mass=mass)
    from heprefprior.readers.analysis.file import analysis_inputs

    path = source.content.name
    if not isinstance(path, InMemory):
        path = str(Path(path).absolute())  # a worker may be in another folder
    inputs = analysis_inputs(path, source.options, mass)
    return Unread(path, replace(source.options, mass=mass, progress=False), inputs)


def _from_models(models: Mapping[Any, Any], given: list[str]) -> list[Point]:
    for option in given:
        if option not in ("blind", "control_regions", "progress"):
            raise InputError(f"{option} does not apply to models that are read already")
    points = []
    for name, model in zip(_masses(list(models)), models.values(), strict=True):
        if not isinstance(model, Model):
            raise InputError(f"scan point {name!r} is a {type(model).__name__}, not a Model")
        points.append(Point(name, (mass_coordinate(name),), model))
    units = {model.parameter.unit for model in models.values()}
    if len(units) > 1:
        raise InputError(f"the models' cross sections have different units: {sorted(units)}")
    return points


def _from_patches(
    source: Source, reader: WorkspaceReader, patterns: list[str] | None
) -> tuple[tuple[str, ...], list[Point]]:
    if reader.patch_set is None:
        return _from_lone_patches(source, reader, patterns)
    patches = {patch.name: patch for patch in reader.patch_set.patches if patch.name is not None}
    chosen: dict[str, None] = {}
    for pattern in patterns or ["*"]:
        found = [pattern] if pattern in patches else fnmatch.filter(patches, str(pattern))
        if not found:
            file = reader.patch_set.record.name
            raise InputError(f"{file} has no patch {pattern!r}. {closest(str(pattern), patches)}")
        chosen |= dict.fromkeys(found)
    points = []
    for name in _as_list(list(chosen), "the patch set"):
        values = tuple(x if isinstance(x, str) else float(x) for x in patches[name].values)
        with at_point(name):
            check_patch(patches[name].operations)
            files = [file.only(name) if file.labels else file for file in reader.patches]
        points.append(Point(name, values, Unpatched.of(source, reader, files, name)))
    return reader.patch_set.labels, _ordered(points)


def _from_lone_patches(
    source: Source, reader: WorkspaceReader, patterns: list[str] | None
) -> tuple[tuple[str, ...], list[Point]]:
    """Likelihoods from before patch sets came with one patch file for each signal."""
    files = reader.patches
    if patterns is not None or not files:
        raise InputError(
            f"a scan of {source.content.name} needs its signals as patch (--patch): a patch set, "
            "from which patch_name may choose, or one patch file per point"
        )
    names = [Path(file.record.name).name.removesuffix(".json") for file in files]
    name, times = Counter(names).most_common(1)[0]
    if times > 1:
        raise InputError(f"{times} patch files are named {name!r}")
    subjects = (Unpatched.of(source, reader, [file]) for file in files)
    return (), [Point(name, (), subject) for name, subject in zip(names, subjects, strict=True)]


def _ordered(points: list[Point]) -> list[Point]:
    """Numbers in rising order, and before names, which keep the order that they came in."""

    def place(point: Point) -> list[tuple[bool, float]]:
        return [(True, 0.0) if isinstance(x, str) else (False, x) for x in point.coordinates]

    return sorted(points, key=place)
