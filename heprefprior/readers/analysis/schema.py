"""The keys of an analysis file, which the Python readers share."""

import math
import numbers
import os
import re
from collections.abc import Callable, Iterator, KeysView, Mapping, ValuesView
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar

import boost_histogram as bh
import numpy as np
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic import BaseModel as _BaseModel
from pydantic import model_validator as _validator
from pydantic_core import PydanticCustomError

from heprefprior._checks import closest
from heprefprior._types import EmptyBins, Family, Match
from heprefprior.errors import InputError
from heprefprior.model.build import MAX_BINS
from heprefprior.readers.analysis.yaml_text import Document, KeyPath
from heprefprior.readers.io.histograms import Histogram
from heprefprior.readers.masses import ALL_MASSES
from heprefprior.readers.ntuples.expression.parser import KEYWORDS
from heprefprior.readers.ntuples.expression.vocabulary import CONSTANTS

_ERRORS_SHOWN = 5
_SEQUENCES = (list, tuple, range, np.ndarray, Iterator, KeysView, ValuesView)
ALL_AXES = ""

Interpolation: TypeAlias = Literal["combine", "pyhf"]


def as_text(value: Any) -> Any:
    """Numbers and paths as text, with 200.0 as "200"; anything else as it is."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        whole = isinstance(value, numbers.Integral)
        return str(value) if whole else repr(float(value)).removesuffix(".0")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def is_events(value: object) -> bool:
    """Whether this is an awkward array, told without importing awkward."""
    return hasattr(value, "layout") and hasattr(value, "fields")


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, _SEQUENCES) else [value]


def _text_or(is_object: Callable[[object], bool]) -> BeforeValidator:
    def items(value: Any) -> list[Any]:
        found = [item if is_object(item) else as_text(item) for item in as_list(value)]
        if not all(is_object(item) or (isinstance(item, str) and item) for item in found):
            raise ValueError("must be a name or a list of names. Quote a name that starts with {")
        return found

    return BeforeValidator(items)


def _increasing(edges: list[float]) -> list[float]:
    if len(edges) < 2 or not all(low < high for low, high in pairwise(edges)):
        raise ValueError("must be two or more edges that increase")
    return edges


def _open_ends(value: Any) -> Any:
    ends = as_list(value)
    if len(ends) != 2:
        raise ValueError("must be a pair, [low, high]")
    infinite = {".inf": math.inf, "-.inf": -math.inf}
    ends = [infinite.get(end, end) if isinstance(end, str) else end for end in ends]
    return [-math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]]


def _by_mass(value: Any) -> Any:
    return value if isinstance(value, Mapping) else {ALL_MASSES: value}


def _by_axis(value: Any) -> Any:
    return value if value is None or isinstance(value, Mapping) else {ALL_AXES: value}


def _formula(value: Any) -> Any:
    return str(value).lower() if isinstance(value, bool) else as_text(value)


def _new_name(name: str) -> str:
    reserved = name in CONSTANTS or name in KEYWORDS
    if reserved or not re.fullmatch(r"[^\W\d]\w*", name):
        raise ValueError("must be a name of letters, digits and _ that has no meaning yet")
    return name


def _one_or_more(value: Any) -> Any:
    return None if value is None else as_list(value)


Text: TypeAlias = Annotated[str, BeforeValidator(as_text), Field(min_length=1)]
Texts: TypeAlias = Annotated[list[Text], BeforeValidator(as_list)]
Names: TypeAlias = Annotated[Texts, Field(min_length=1)]
Formula: TypeAlias = Annotated[str, BeforeValidator(_formula), Field(min_length=1)]
Positive: TypeAlias = Annotated[float, Field(gt=0)]
Edges: TypeAlias = Annotated[
    list[float],
    BeforeValidator(as_list),
    Field(max_length=MAX_BINS + 1),
    AfterValidator(_increasing),
]
Range: TypeAlias = Annotated[
    list[Annotated[float, Field(allow_inf_nan=True)]],
    BeforeValidator(_open_ends),
    AfterValidator(_increasing),
]
Quantity: TypeAlias = Annotated[
    dict[Annotated[str, BeforeValidator(as_text)], Text], BeforeValidator(_by_mass)
]
"""A number or a constant expression, for all masses or by mass."""


class Entry(_BaseModel):
    """A mapping with known keys. Some take a shorter form too, which `_written_out` expands."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def _written_out(cls, value: Any) -> Any:
        return value

    @_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        if isinstance(value, cls):
            return value
        value = cls._written_out(value)
        if not isinstance(value, Mapping):
            raise ValueError(f"must be a mapping with keys among {', '.join(cls.model_fields)}")
        for key in value:
            if key not in cls.model_fields:
                hint = _belongs(key) or closest(str(key), cls.model_fields)
                raise PydanticCustomError("key", "unknown key. {hint}", {"hint": hint, "key": key})
        return dict(value)

    def given(self, kind: type["Entry"]) -> dict[str, Any]:
        """Those keys of `kind` that were written, with their values."""
        return {
            key: getattr(self, key) for key in kind.model_fields if key in self.model_fields_set
        }


class Bins(Entry):
    count: Annotated[int, Field(ge=1, le=MAX_BINS)] | None = None
    range: Annotated[Edges, Field(max_length=2)] | None = None
    edges: Edges | None = None

    @classmethod
    def _written_out(cls, value: Any) -> Any:
        if isinstance(value, tuple) and len(value) == 3 and isinstance(value[0], numbers.Integral):
            raise ValueError(
                "may be edges or (count, low, high). Give edges as a list, or write "
                '{"count": N, "range": (low, high)}'
            )
        if isinstance(value, bh.axis.Regular) and value.transform is None:
            # Its own edges are rounded: that at 7, of 100 from 0 to 100, is above 7.
            return {"count": value.size, "range": value.edges[[0, -1]]}
        value = value.edges if isinstance(value, bh.axis.Axis) else value
        if not isinstance(value, _SEQUENCES):
            return value if isinstance(value, Mapping) else {}  # which `_complete` explains
        edges = list(value)
        if edges and str(edges[-1]) in ("inf", ".inf"):
            raise ValueError("the edges must be finite. To keep all above the last one, set `flow`")
        return {"edges": edges}

    @_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.count is None) == (self.range is None) == (self.edges is not None):
            raise ValueError("must be a list of edges, or {count: N, range: [low, high]}")
        return self


class Rebin(Entry):
    factor: Annotated[int, Field(ge=1)] | None = None
    edges: Edges | None = None

    @classmethod
    def _written_out(cls, value: Any) -> Any:
        return {"edges" if isinstance(value, _SEQUENCES) else "factor": value}


class BinningKeys(Entry):
    rebin: Annotated[dict[str, Rebin] | None, BeforeValidator(_by_axis)] = None
    bin_range: Annotated[dict[str, Range] | None, BeforeValidator(_by_axis)] = None
    flow: bool = False


class SumOfWeights(Entry):
    value: Quantity | None = None
    tree: Text | None = None
    weight: Names | None = None
    histogram: Names | None = None
    """Of several weights or histograms, each file gives the first that it has."""
    bin: Annotated[int, Field(ge=1)] | None = None

    @classmethod
    def _written_out(cls, value: Any) -> Any:
        from_files = isinstance(value, Mapping) and not all(str(k)[:1].isdigit() for k in value)
        return value if from_files else {"value": value}

    @_validator(mode="after")
    def _complete(self) -> Self:
        forms = ({"value"}, {"tree", "weight"}, {"histogram"}, {"histogram", "bin"})
        if {key for key, value in self if value is not None} not in forms:
            raise ValueError(
                "must be a number, {tree: ..., weight: ...} or {histogram: ..., bin: N}"
            )
        return self


class FriendEntry(Entry):
    tree: Text | None = None
    file: Text | None = None
    name: Text | None = None

    @classmethod
    def _written_out(cls, value: Any) -> Any:
        text = as_text(value)
        if not isinstance(text, str):
            return value
        return {"file" if text.endswith(".root") else "tree": text}

    @_validator(mode="after")
    def _complete(self) -> Self:
        if self.tree is None and self.file is None:
            raise ValueError("a friend needs a `tree`, a `file` or both")
        return self


class AxesEntry(Entry):
    """The names of the category axes that hold each of these."""

    sample: Text | None = None
    channel: Text | None = None
    systematic: Text | None = None
    bins: Texts = Field(default_factory=list)


class CategoriesEntry(Entry):
    """The labels to take from those axes."""

    sample: Names | None = None
    channel: Names | None = None
    systematic: Text | None = None


class CommonKeys(Entry):
    """Those of a template that may also stand at the top level."""

    define: dict[Annotated[Text, AfterValidator(_new_name)], Formula] = Field(default_factory=dict)
    defaults: dict[Text, Formula] = Field(default_factory=dict)
    allow_missing_tree: bool = False
    axes: AxesEntry | None = None
    categories: CategoriesEntry | None = None


class SourceKeys(CommonKeys):
    """Where a template comes from. Channels, samples and variations override these in turn."""

    files: Annotated[list[Any], _text_or(is_events), Field(min_length=1)] | None = None
    histogram: (
        Annotated[list[Any], _text_or(lambda x: isinstance(x, Histogram)), Field(min_length=1)]
        | None
    ) = None
    tree: Text | None = None
    variable: Text | None = None
    selection: Text | None = None
    weight: Text | None = None
    per_object: bool = False
    branches: dict[Text, Formula] = Field(default_factory=dict)
    friends: Annotated[list[FriendEntry] | None, BeforeValidator(_one_or_more)] = None


class SampleKeys(SourceKeys):
    mc_stats: bool | None = None
    scale: Quantity | None = None
    cross_section: Quantity | None = None
    sum_of_weights: SumOfWeights | None = None

    @classmethod
    def _written_out(cls, value: Any) -> Any:
        return {} if value is None or (isinstance(value, str) and not value) else value


class Variation(SampleKeys):
    @classmethod
    def _written_out(cls, value: Any) -> Any:
        return {"histogram": value} if isinstance(value, str | list | Histogram) else value


class ChannelEntry(SourceKeys, BinningKeys):
    name: Text
    bins: Bins | None = None
    luminosity: Quantity | None = None
    label: Text | None = None


def _by_channel(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value
    names = [as_text(name) for name in as_list(value)]
    if not all(isinstance(name, str) for name in names):
        raise ValueError("must be a list of channels, or a mapping from channels to keys")
    return dict.fromkeys(names)


class SampleEntry(SampleKeys):
    name: Text
    role: Literal["data", "signal", "background"]
    scaling: Text | None = None
    label: Text | None = None
    channels: Annotated[
        dict[Text, SampleKeys], BeforeValidator(_by_channel), Field(min_length=1)
    ] = Field(default_factory=lambda: {"*": SampleKeys()})


class NormEntry(Entry):
    up: Positive
    down: Positive | None = None

    @classmethod
    def _written_out(cls, value: Any) -> Any:
        if isinstance(value, list) and len(value) == 2:
            return {"down": value[0], "up": value[1]}
        return value if isinstance(value, Mapping) else {"up": value}


class ShapeEntry(Entry):
    up: Variation | None = None
    down: Variation | None = None


class PriorEntry(Entry):
    family: Family = "gamma"
    value: Positive
    error: Positive
    match: Match = "mean"


class FreeEntry(Entry):
    bounds: Range | None = None
    prior: PriorEntry | None = None

    @classmethod
    def _written_out(cls, value: Any) -> Any:
        return {} if isinstance(value, str) and value.lower() in ("true", "yes") else value


class SystematicEntry(Entry):
    name: Text
    samples: Names | None = None
    channels: Names = Field(default_factory=lambda: ["*"])
    groups: Texts = Field(default_factory=list)
    norm: NormEntry | None = None
    shape: ShapeEntry | None = None
    free: FreeEntry | None = None

    @_validator(mode="after")
    def _complete(self) -> Self:
        if (self.free is None) == (self.norm is None and self.shape is None):
            raise ValueError("needs `norm` or `shape` or both, or else `free`")
        if self.free is not None and self.samples is None:
            raise ValueError("a free factor needs `samples`")
        return self


class ParameterEntry(Entry):
    name: Text | None = None
    unit: str = ""
    reference: Quantity | None = None
    label: Text | None = None
    signed: bool = False


class Options(BinningKeys):
    match: Match = "mean"
    family: Family = "gamma"
    empty_bins: EmptyBins = "capped"
    interpolation: Interpolation = "combine"
    luminosity: Quantity | None = None
    blind: bool = False
    control_regions: Texts = Field(default_factory=list)
    strict: bool = False


class Analysis(Options, CommonKeys):
    parameter: Annotated[list[ParameterEntry] | None, BeforeValidator(_one_or_more)] = None
    first: Text | None = None
    scaling: dict[Text, Text] = Field(default_factory=dict)
    signed: Texts = Field(default_factory=list)
    masses: Texts = Field(default_factory=list)
    channels: Annotated[list[ChannelEntry], Field(min_length=1)]
    samples: Annotated[list[SampleEntry], Field(min_length=1)]
    systematics: Annotated[
        list[SystematicEntry] | None, BeforeValidator(lambda value: value or None)
    ] = None


def _belongs(key: object) -> str | None:
    """Where a key goes that is known, but not in the place where it stands."""
    if key in ("method", "cl", "precision", "seed", "sampler"):
        return f"It is an option of the run, not of the analysis: --{key}"
    places: dict[str, type[Entry]] = {
        "at the top level": Analysis,
        "in a channel": ChannelEntry,
        "in a sample": SampleEntry,
        "in a systematic": SystematicEntry,
        "under `shape`": ShapeEntry,
        "under `free`": FreeEntry,
        "under `parameter`": ParameterEntry,
    }
    found = [place for place, kind in places.items() if key in kind.model_fields]
    return f"It belongs {' or '.join(found)}" if found else None


_Entry = TypeVar("_Entry", bound=Entry)


def validated(kind: type[_Entry], content: object, where: Callable[[KeyPath], str]) -> _Entry:
    """`content` as an entry, or an error that lists its first few faults with their places."""
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        faults = error.errors(include_url=False)
    messages = []
    for fault in faults[:_ERRORS_SHOWN]:
        path = _written_path(content, fault["loc"])
        problem = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if fault["type"] == "key":
            path = (*path, str(fault["ctx"]["key"]))
        elif fault["type"] == "missing":
            problem = f"the key {fault['loc'][-1]!r} is missing"
        elif fault["type"] in ("too_short", "string_too_short"):
            problem = "must not be empty"
        elif fault["type"] == "string_type":
            problem = "must be text or a number"
        elif isinstance(fault["input"], str | numbers.Real):
            problem = f"{problem.partition(', unable')[0]}; got {fault['input']!r:.80}"
        messages.append(": ".join(filter(None, (where(path), problem))))
    if len(faults) > len(messages):
        messages.append(f"and {len(faults) - len(messages)} more faults")
    raise InputError("\n".join(messages))


def _written_path(content: Any, path: KeyPath) -> KeyPath:
    """As much of a path as the user wrote: short forms have fewer levels than their entries."""
    if path[:2] == ("parameter", 0) and not isinstance(content["parameter"], list):
        path = (path[0], *path[2:])
    for length, key in enumerate(path):
        in_mapping = isinstance(content, Mapping) and key in content
        if not (in_mapping or (isinstance(content, list) and key in range(len(content)))):
            return path[:length]
        content = content[key]
    return path


def entry(kind: type[_Entry], content: object, name: str = "") -> _Entry:
    """`validated`, for arguments given in Python."""
    return validated(kind, content, Document(name, content).where)
