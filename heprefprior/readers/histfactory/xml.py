"""HistFactory XML configurations, read as ROOT's hist2workspace reads them.

The result is laid out as a pyhf workspace, so that patches apply to it and its parameters have
pyhf's names. What such a workspace cannot say goes into `XmlRules`.
"""

import posixpath
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from heprefprior._checks import located
from heprefprior._files import InputFile
from heprefprior._notes import Notes
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.build import MAX_BINS
from heprefprior.model.modifiers import Nuisance
from heprefprior.readers.histfactory.root_terms import (
    CONSTRAINTS,
    SHAPE_FACTOR_BOUNDS,
    bin_factor,
    bin_suffixes,
    free_factor,
    positive_side,
)
from heprefprior.readers.histfactory.schema import VERSION, Json
from heprefprior.readers.histfactory.workspace import Workspace
from heprefprior.readers.histfactory.xml_elements import Element, parse
from heprefprior.readers.histfactory.xml_rules import XmlRules
from heprefprior.readers.io.archives import is_file
from heprefprior.readers.io.histograms import Histogram, grid_axes, read_histogram
from heprefprior.readers.io.root_file import RootFile, identity
from heprefprior.readers.io.text import read_text

_LUMI = "lumi"
_LUMI_RANGE = 10.0  # in units of the nominal luminosity
_LUMI_ERROR = 0.1
_STAT_THRESHOLD = 0.05
# What ROOT puts before a name. Ours has it only where two kinds of element share that name.
_PREFIXES = {
    "NormFactor": "",
    "ShapeSys": "gamma_",
    "ShapeFactor": "gamma_",
    "OverallSys": "alpha_",
    "HistoSys": "alpha_",
}


def read_xml(text: str, record: InputFile, hides: Callable[[str], bool]) -> Workspace:
    """The workspace of a top-level configuration."""
    top = parse(text, record.name, "Combination")
    for tag in ("Input", "Measurement"):
        if not top.all(tag):
            raise top.error(f"there is no <{tag}>")
    measurements = top.all("Measurement")
    rules = XmlRules({m.required("Name"): m for m in measurements}, top.all("Function"))
    with _Files(Path(record.name)) as files, np.errstate(over="ignore", invalid="ignore"):
        elements = list(map(files.channel, top.all("Input")))
        reader = _Channels(files, rules, elements)
        channels, counts = zip(*(reader.channel(e, hides) for e in elements), strict=True)
    document: Json = {
        "channels": list(channels),
        "measurements": [_measurement(m, rules, reader.factors) for m in measurements],
        "observations": [
            {"name": channel["name"], "data": data}
            for channel, data in zip(channels, counts, strict=True)
        ],
        "version": VERSION,
    }
    return Workspace(document, (record, *files.records), reader.notes, rules)


def _measurement(element: Element, rules: XmlRules, factors: dict[str, Json]) -> Json:
    name = element.required("Name")
    lumi, error = element.number("Lumi", 1.0), element.number("LumiRelErr", _LUMI_ERROR)
    if lumi <= 0 or error < 0:
        raise element.error("Lumi must be positive, and LumiRelErr must not be negative")
    luminosity = {
        "name": _LUMI,
        "inits": [lumi],
        "bounds": [[0.0, _LUMI_RANGE * lumi]],
        "auxdata": [lumi],
        "sigmas": [lumi * error],
    }
    poi = next(iter(rules.pois(name)), "")
    return {"name": name, "config": {"poi": poi, "parameters": [luminosity, *factors.values()]}}


class _Files(ExitStack):
    """Finds the files that a configuration names, opens each once, and keeps their records."""

    def __init__(self, top: Path) -> None:
        super().__init__()
        # hist2workspace is run from the folder that holds config/ and data/, as a rule.
        self._folders = (top.parent.parent, top.parent, Path.cwd())
        self._root_files: dict[str, RootFile] = {}
        self.records: list[InputFile] = []

    def _find(self, name: str) -> Path:
        found = list(filter(is_file, (folder / name for folder in self._folders)))
        if not found:
            folders = ", ".join(dict.fromkeys(map(str, self._folders)))
            raise InputError(f"there is no file {name!r} in any of {folders}")
        for other in found[1:]:
            if identity(str(other)) != identity(str(found[0])):
                raise InputError(f"{name!r} could be {found[0]} or {other}; give its full path")
        return found[0]

    def channel(self, entry: Element) -> Element:
        with located(entry.where):
            text, record = read_text(self._find(entry.text.strip()))
        self.records.append(record)
        return parse(text, record.name, "Channel")

    def histogram(self, file: str, folder: str, name: str) -> Histogram:
        if not file:
            raise InputError("there is no InputFile, here or further up")
        if file not in self._root_files:
            self._root_files[file] = self.enter_context(RootFile(self._find(file)))
            self.records.append(self._root_files[file].record)
        # TDirectory::GetPath, from which many scripts take the HistoPath, starts with the file.
        prefix, _, folder = folder.rpartition(":")
        if prefix and Path(prefix).name != Path(file).name:
            raise InputError(f"the HistoPath is in {prefix!r}, but the InputFile is {file!r}")
        return read_histogram(
            self._root_files[file], posixpath.normpath(f"/{folder}/{name}").lstrip("/")
        )


class _Channels:
    """Reads channels one by one, and gathers what their elements say of the parameters."""

    def __init__(self, files: _Files, rules: XmlRules, channels: list[Element]) -> None:
        self.files, self.rules, self.notes = files, rules, Notes()
        self.factors: dict[str, Json] = {}
        """The measurement's entry for each NormFactor."""
        self._first: Histogram | None = None
        self._names = _parameter_names(channels)
        rules.names["Lumi"] = _LUMI

    def channel(self, channel: Element, hides: Callable[[str], bool]) -> tuple[Json, list[float]]:
        """The channel, and its counts."""
        name, self._first = channel.required("Name"), None
        if not channel.all("Sample"):
            raise channel.error("there is no <Sample>")
        samples = [self._sample(sample, channel) for sample in channel.all("Sample")]
        data = channel.all("Data")  # any after the first are alternatives, which ROOT does not fit
        if hides(name):
            return {"name": name, "samples": samples}, [0.0]
        if not data:
            raise channel.error("there is no <Data>. For expected results, read it blind (--blind)")
        if data[0].attributes.get("Name"):
            raise data[0].error("the first <Data> is the observed one, and takes no Name")
        return {"name": name, "samples": samples}, self._read(data[0], channel).values.tolist()

    def _read(self, element: Element, *parents: Element, side: str = "") -> Histogram:
        """The histogram that an element names. Its parents, nearest first, give the defaults."""

        def inherited(own: str, key: str) -> str:
            # For a StatError alone, ROOT takes an empty text for none.
            kept = (v for k in (own, key) if (v := element.attributes.get(k)) is not None)
            given = [value for value in kept if value or element.tag != "StatError"]
            return [*given, *(p.attributes[key] for p in parents if key in p.attributes), ""][0]

        file = inherited(f"HistoFile{side}", "InputFile")
        folder = inherited(f"HistoPath{side}", "HistoPath")
        name = element.required(f"HistoName{side}")
        with located(element.where):
            histogram = self.files.histogram(file, folder, name)
        first = self._first = self._first or histogram
        if histogram.values.size > MAX_BINS:
            raise element.error(f"{name!r} has more bins than the limit of {MAX_BINS:,}")
        if _shape(histogram) != _shape(first):
            sizes = (" × ".join(map(str, _shape(h))) for h in (histogram, first))
            raise element.error(f"{name!r} has {next(sizes)} bins, the first sample {next(sizes)}")
        pairs = zip(histogram.axes, first.axes, strict=True)
        if not all(np.allclose(own.edges, other.edges, rtol=1e-6, atol=0) for own, other in pairs):
            self.notes.add(
                "bin-edges",
                "A histogram whose edges are not those of its channel's first sample",
                f"{element.where}, {name!r}",
                "Its bins are taken by their numbers",
            )
        return histogram

    def _sample(self, sample: Element, channel: Element) -> Json:
        histogram = self._read(sample, channel)
        if histogram.edges is not None and (np.diff(histogram.edges) > 0).all():
            self.rules.edges.setdefault(channel.required("Name"), histogram.edges)
        self.rules.axes.setdefault(channel.required("Name"), grid_axes(histogram.axes))
        modifiers: dict[tuple[str, str], Json] = {}
        for element in sample.children:
            if element.tag == "StatError":
                modifiers.pop(("StatError", ""), None)  # the last one stands
                if element.flag("Activate"):
                    modifiers["StatError", ""] = self._stat_error(
                        element, sample, channel, histogram
                    )
            elif (key := (element.tag, element.required("Name"))) in modifiers:
                raise element.error(f"the sample has {key[1]!r} twice")
            else:
                modifiers[key] = self._modifier(element, (sample, channel), histogram)
        # ROOT scales every sample by Lumi. Coming last, it moves nothing that a patch may point to.
        ordered = list(modifiers.values())
        by_theory = sample.flag("NormalizeByTheory", default=True)
        ordered.insert(0 if by_theory else len(ordered), _modifier(_LUMI, "lumi"))
        name = sample.required("Name")
        return {"name": name, "data": histogram.values.tolist(), "modifiers": ordered}

    def _modifier(self, element: Element, parents: tuple[Element, ...], nominal: Histogram) -> Json:
        root_name = _PREFIXES[element.tag] + element.required("Name")
        name = self._names[_PREFIXES[element.tag], element.required("Name")]
        if element.tag == "ShapeSys":
            widths = self._read(element, *parents).values
            constraint = element.choice("ConstraintType", CONSTRAINTS, "Gaussian")
            names = self._register_bins(element, root_name, name, nominal)
            pairs = zip(names, widths.tolist(), strict=True)
            self._define(element, (bin_factor(own, width, constraint) for own, width in pairs))
            return _modifier(name, "shapesys", (np.maximum(widths, 0) * nominal.values).tolist())
        if element.tag == "ShapeFactor":
            names = self._register_bins(element, root_name, name, nominal)
            self._define(element, self._shape_factors(element, parents, names))
            return _modifier(name, "shapefactor")
        self._register(element, root_name, name)
        if element.tag == "NormFactor":
            self._norm_factor(element, name)
            return _modifier(name, "normfactor")
        if element.tag == "HistoSys":
            low, high = (self._read(element, *parents, side=s).values for s in ("Low", "High"))
            return _modifier(name, "histosys", {"lo_data": low.tolist(), "hi_data": high.tolist()})
        sides = (
            positive_side(element.number(s), element.where, self.notes) for s in ("Low", "High")
        )
        return _modifier(name, "normsys", dict(zip(("lo", "hi"), sides, strict=True)))

    def _norm_factor(self, element: Element, name: str) -> None:
        value, low, high = (element.number(key, 1.0) for key in ("Val", "Low", "High"))
        if not low <= value <= high:
            raise element.error(f"Val is {value:g}, outside [{low:g}, {high:g}]")
        entry = {"name": name, "inits": [value], "bounds": [[low, high]]}
        if name in {poi for m in self.rules.measurements for poi in self.rules.pois(m)[:1]}:
            self.factors.setdefault(name, entry)  # neither its range nor Const changes a posterior
            return
        if self.factors.setdefault(name, entry) != entry:
            self._redefined(element)
        if element.flag("Const"):
            self.notes.add(
                "const-ignored",
                "Const on a NormFactor",
                element.where,
                'The factor floats, as in ROOT; fix it with <ParamSetting Const="True"> or with '
                "freeze (--freeze)",
            )

    def _shape_factors(
        self, element: Element, parents: tuple[Element, ...], names: list[str]
    ) -> Iterator[Nuisance]:
        values: Array = np.full(len(names), element.number("Val", 1.0))
        if element.attributes.get("HistoName"):
            values = self._read(element, *parents).values
        low, high = SHAPE_FACTOR_BOUNDS
        bounds = element.number("Low", low), element.number("High", high)
        fixed = element.flag("Const")
        factors = (free_factor(n, v, bounds) for n, v in zip(names, values.tolist(), strict=True))
        return (replace(factor, fixed=fixed or factor.fixed) for factor in factors)

    def _stat_error(
        self, element: Element, sample: Element, channel: Element, nominal: Histogram
    ) -> Json:
        if element.attributes.get("HistoName"):
            errors = self._read(element, sample, channel).values * nominal.values
        elif nominal.variances is None:
            errors = np.sqrt(np.abs(nominal.values))
        else:
            errors = np.sqrt(nominal.variances)
        config = [Element("StatErrorConfig", {}, ""), *channel.all("StatErrorConfig")][-1]
        constraint = config.choice("ConstraintType", CONSTRAINTS, "Poisson")
        rule = constraint, config.number("RelErrorThreshold", _STAT_THRESHOLD)
        within = channel.required("Name")
        names = self._register_bins(element, f"gamma_stat_{within}", f"staterror_{within}", nominal)
        self.rules.stat_errors |= dict.fromkeys(names, rule)
        return _modifier(f"staterror_{within}", "staterror", np.abs(errors).tolist())

    def _register(self, element: Element, root_name: str, name: str) -> None:
        if self.rules.names.setdefault(root_name, name) != name:
            raise element.error(
                f"ROOT would share the parameter {root_name!r} with an element of another kind, "
                "which is not supported"
            )

    def _register_bins(self, element: Element, stem: str, name: str, like: Histogram) -> list[str]:
        numbers = bin_suffixes(_shape(like))
        names = [f"{name}[{index}]" for index in range(len(numbers))]
        for number, own in zip(numbers, names, strict=True):
            self._register(element, f"{stem}_bin_{number}", own)
        return names

    def _define(self, element: Element, factors: Iterator[Nuisance]) -> None:
        """Take in an element's factors. An error in making one gets the element's place."""
        with located(element.where):
            for factor in factors:
                if repr(self.rules.bin_factors.setdefault(factor.name, factor)) != repr(factor):
                    self._redefined(element)

    def _redefined(self, element: Element) -> None:
        self.notes.add(
            "redefined-parameter",
            "A shared parameter that is defined otherwise further up",
            f"{element.where}, {element.required('Name')!r}",
            "The first definition stands, as in ROOT",
        )


def _parameter_names(channels: list[Element]) -> dict[tuple[str, str], str]:
    """Our name for each of ROOT's prefixes and an element's Name."""
    elements = [e for c in channels for sample in c.all("Sample") for e in sample.children]
    taken = {_LUMI, *(f"staterror_{channel.required('Name')}" for channel in channels)}
    names: dict[tuple[str, str], str] = {}
    for tag, prefix in _PREFIXES.items():
        for given in (element.required("Name") for element in elements if element.tag == tag):
            if (prefix, given) not in names:
                name = given
                while name in taken:
                    name = (prefix or "norm_") + name
                names[prefix, given] = name
                taken.add(name)
    return names


def _modifier(name: str, kind: str, data: Json = None) -> Json:
    return {"name": name, "type": kind, "data": data}


def _shape(histogram: Histogram) -> list[int]:
    return [axis.size for axis in histogram.axes]
