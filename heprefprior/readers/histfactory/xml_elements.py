"""The elements of HistFactory's XML files. No entity is expanded, and no DTD is loaded.

ElementTree is not used, since it keeps no line numbers for the messages.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar
from xml.parsers import expat

from heprefprior._checks import closest
from heprefprior.errors import InputError

_T = TypeVar("_T")

_HISTOGRAM = "InputFile HistoPath HistoName"
_SIDES = "HistoFileLow HistoPathLow HistoNameLow HistoFileHigh HistoPathHigh HistoNameHigh"
# The attributes and the children of each element, by ROOT's parser and its DTD.
_GRAMMAR = {
    "Combination": ("OutputFilePrefix Mode", "Function Input Measurement"),
    "Function": ("Name Expression Dependents", ""),
    "Input": ("", ""),
    "Measurement": (
        "Name Lumi LumiRelErr BinLow BinHigh Mode ExportOnly",
        "POI ParamSetting ConstraintTerm Asimov",
    ),
    "POI": ("", ""),
    "ParamSetting": ("Val Const", ""),
    "ConstraintTerm": ("Type RelativeUncertainty", ""),
    "Asimov": ("Name FixParams", ""),
    "Channel": (f"Name {_HISTOGRAM}", "Data StatErrorConfig Sample"),
    "Data": (f"Name {_HISTOGRAM}", ""),
    "StatErrorConfig": ("RelErrorThreshold ConstraintType", ""),
    "Sample": (
        f"Name NormalizeByTheory {_HISTOGRAM}",
        "StatError HistoSys OverallSys ShapeSys NormFactor ShapeFactor",
    ),
    "StatError": (f"Activate {_HISTOGRAM}", ""),
    "HistoSys": (f"Name InputFile {_SIDES}", ""),
    "OverallSys": ("Name Low High", ""),
    "ShapeSys": (f"Name ConstraintType {_HISTOGRAM}", ""),
    "NormFactor": ("Name Val Low High Const", ""),
    "ShapeFactor": (f"Name Const Val Low High {_HISTOGRAM}", ""),
}
_FLAGS = {"True": True, "true": True, "TRUE": True, "False": False, "false": False, "FALSE": False}
_NUMBER = re.compile(r"\s*[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
_ENTITY = re.compile(rb"&(?!(?:amp|lt|gt|quot|apos);|#)[^;&]*;")
_START_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*+>""")


@dataclass
class Element:
    tag: str
    attributes: dict[str, str]
    where: str
    """The tag with its file and line, for messages."""
    text: str = ""
    children: list["Element"] = field(default_factory=list)

    def all(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag == tag]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.where}: {problem}")

    def required(self, key: str) -> str:
        if not self.attributes.get(key):
            raise self.error(f"{key} is missing")
        return self.attributes[key]

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and key not in self.attributes:
            return default
        return self.as_number(self.required(key), key)

    def as_number(self, text: str, what: str) -> float:
        if not (_NUMBER.fullmatch(text) and math.isfinite(float(text))):
            raise self.error(f"{what} is {text!r}, not a number")
        return float(text)

    def choice(self, key: str, meanings: Mapping[str, _T], default: _T) -> _T:
        value = self.attributes.get(key)
        if value is not None and value.strip() not in meanings:
            raise self.error(f"{key} cannot be {value!r}. {closest(value, meanings)}")
        return default if value is None else meanings[value.strip()]

    def flag(self, key: str, *, default: bool = False) -> bool:
        return self.choice(key, _FLAGS, default)

    def names(self) -> list[str]:
        """The names in its text. As in ROOT, a backslash separates them too."""
        return self.text.replace("\\", " ").split()


def parse(text: str, file: str, tag: str) -> Element:
    """The element that a file holds, which must have this tag."""
    content = text.lstrip().encode(errors="replace")
    skipped_lines = text[: len(text) - len(text.lstrip())].count("\n")
    parser = expat.ParserCreate("utf-8")
    parser.buffer_text = True
    document = Element("", {}, file)
    stack = [document]

    def line() -> str:
        return f"{file}, line {parser.CurrentLineNumber + skipped_lines}"

    def refuse_entity(name: str, *_: object) -> None:
        raise InputError(f"{line()}: the entity {name!r} is not expanded; write out its text")

    def start(name: str, attributes: dict[str, str]) -> None:
        parent, element = stack[-1], Element(name, attributes, f"{line()}, <{name}>")
        if parent is document and name != tag:
            hint = ". Give the top-level file that lists it" if name == "Channel" else ""
            raise InputError(f"{file} holds a <{name}>, not a HistFactory <{tag}>{hint}")
        if parent is not document and name not in _GRAMMAR[parent.tag][1].split():
            raise InputError(f"{line()}: <{name}> in <{parent.tag}> is not supported")
        # Where there is a DTD that it has not read, expat drops entities from attributes unasked.
        source = _START_TAG.match(content, parser.CurrentByteIndex)
        if source and (entity := _ENTITY.search(source[0])):
            refuse_entity(entity[0][1:-1].decode())
        known = _GRAMMAR[name][0].split()
        for key in attributes:
            if key not in known:
                raise element.error(f"unknown attribute {key!r}. {closest(key, known)}")
        parent.children.append(element)
        stack.append(element)

    def add_text(part: str) -> None:
        stack[-1].text += part

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = add_text
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(content, True)
    except expat.ExpatError as error:
        where = f"{file}, line {error.lineno + skipped_lines}"
        raise InputError(f"{where}: not valid XML: {expat.ErrorString(error.code)}") from None
    return document.children[0]
