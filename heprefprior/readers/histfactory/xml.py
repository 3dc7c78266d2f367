"""HistFactory XML configurations, converted to a workspace by pyhf's own reader.

pyhf passes over what it does not know. That is refused here by name, and what it reads in its own
way is reported.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

from heprefprior._files import InputFile
from heprefprior.errors import InputError
from heprefprior.readers.histfactory.schema import VERSION, Json
from heprefprior.readers.histfactory.workspace import Workspace
from heprefprior.readers.io.located import located
from heprefprior.readers.io.root_file import RootFile
from heprefprior.readers.io.text import read_text

_CHILDREN = {
    "Combination": ("Input", "Measurement"),
    "Measurement": ("POI", "ParamSetting", "Asimov"),
    "Channel": ("Data", "Sample", "StatErrorConfig"),
    "Sample": ("HistoSys", "NormFactor", "OverallSys", "ShapeFactor", "ShapeSys", "StatError"),
}


def read_xml(text: str, record: InputFile, *, blind: bool = False) -> Workspace:
    """The workspace of a top-level configuration."""
    from pyhf import readxml

    files = _Files(Path(record.name))
    top = _parse(text, record.name, "Combination")
    remarks: list[tuple[str, str, str, str]] = []
    channels, observations, settings = [], [], []
    for entry in top.findall("Input"):
        with located(record.name):
            text, source = read_text(files.find((entry.text or "").strip()))
        files.records.append(source)
        channel = _parse(text, source.name, "Channel")
        remarks += _simplify(channel, source.name)
        with _through_pyhf(source.name):
            name, file, folder = (
                channel.get(key, "") for key in ("Name", "InputFile", "HistoPath")
            )
            samples = [
                readxml.process_sample(sample, files.root_file, file, folder, name)
                for sample in channel.findall("Sample")
            ]
            counts = [0.0]
            if not blind:
                data = channel.findall("Data")
                if len(data) != 1:
                    raise InputError(f"channel {name!r} has {len(data)} <Data> elements, not one")
                counts = readxml.process_data(data[0], files.root_file, file, folder)
        settings += [setting for sample in samples for setting in sample.pop("parameter_configs")]
        channels.append({"name": name, "samples": samples})
        observations.append({"name": name, "data": counts})
    for setting in top.iter("ParamSetting"):  # pyhf splits at single spaces only
        setting.text = " ".join((setting.text or "").split())
    with _through_pyhf(record.name):
        tree = ElementTree.ElementTree(top)
        measurements = readxml.process_measurements(tree, readxml.dedupe_parameters(settings))
    document: Json = {
        "channels": channels,
        "measurements": measurements,
        "observations": observations,
        "version": VERSION,
    }
    return Workspace(document, (record, *files.records), tuple(remarks))


class _Files:
    """Finds the files that a configuration names, and keeps their records."""

    def __init__(self, top: Path) -> None:
        # hist2workspace is run from the folder that holds config/ and data/, as a rule.
        self._folders = (top.parent.parent, top.parent, Path.cwd())
        self._checked: set[Path] = set()
        self.records: list[InputFile] = []

    def find(self, name: str) -> Path:
        # Unlike pathlib's, this test takes any text for a name.
        found = list(filter(os.path.isfile, (folder / name for folder in self._folders)))
        if not found:
            folders = ", ".join(dict.fromkeys(map(str, self._folders)))
            raise InputError(f"there is no file {name!r} in any of {folders}")
        for other in found[1:]:
            if not other.samefile(found[0]):
                raise InputError(f"{name!r} could be {found[0]} or {other}; give its full path")
        return found[0]

    def root_file(self, name: str) -> Path:
        path = self.find(name)
        if path not in self._checked:
            with RootFile(path) as file:
                self.records.append(file.record)
            self._checked.add(path)
        return path


def _parse(text: str, name: str, tag: str) -> ElementTree.Element:
    try:
        root = ElementTree.fromstring(text.lstrip())  # which fetches no DTD
    except ElementTree.ParseError as error:
        raise InputError(f"{name} is not valid XML: {error}") from None
    if root.tag != tag:
        hint = ". Give the top-level file that lists it" if root.tag == "Channel" else ""
        raise InputError(f"{name} holds a <{root.tag}>, not a HistFactory <{tag}>{hint}")
    for parent in root.iter():
        for child in parent:
            if child.tag not in _CHILDREN.get(parent.tag, ()):
                raise InputError(f"{name}: <{child.tag}> in <{parent.tag}> is not supported")
        for key in ("Activate", "Const", "NormalizeByTheory"):
            value = parent.get(key, "False")
            if value.capitalize() not in ("True", "False"):
                raise InputError(f"{name}: {key} of <{parent.tag}> is {value!r}, not True or False")
            if key in parent.attrib:  # ROOT takes "true" too, which pyhf would read as false
                parent.set(key, value.capitalize())
    return root


def _simplify(channel: ElementTree.Element, name: str) -> Iterator[tuple[str, str, str, str]]:
    """Take out what pyhf would only log, and yield a remark for each departure from ROOT."""
    for config in channel.findall("StatErrorConfig"):
        if config.get("ConstraintType", "Gaussian") not in ("Gauss", "Gaussian") or config.get(
            "RelErrorThreshold", "0"
        ).strip("0."):
            treatment = "As in pyhf, every bin has a normal constraint and there is no threshold"
            yield "replaced-constraint", "A <StatErrorConfig>", name, treatment
    for sample in channel.findall("Sample"):
        for error in sample.findall("StatError"):
            if error.get("Activate") == "False":
                sample.remove(error)
        for shape in sample.findall("ShapeSys"):
            if shape.attrib.pop("ConstraintType", "Poisson") != "Poisson":
                where = f"{shape.get('Name')!r} in {name}"
                problem = "A <ShapeSys> with a normal constraint"
                yield "replaced-constraint", problem, where, "It is Poisson, as in pyhf"


@contextmanager
def _through_pyhf(name: str) -> Iterator[None]:
    """pyhf keeps ROOT files open for ever, and would go on reading one that has been replaced."""
    from pyhf import readxml

    readxml.clear_filecache()
    try:
        with located(name):
            yield
    except InputError:
        raise
    except Exception as error:  # pyhf and uproot have no common base for what a bad file raises
        cause = (
            f"{error} is missing"
            if isinstance(error, KeyError) and " " not in str(error)
            else error
        )
        raise InputError(f"{name}: pyhf cannot read it: {cause}") from error
    finally:
        for file, _ in readxml.__FILECACHE__.values():
            file.close()
        readxml.clear_filecache()
