"""What an XML configuration means to ROOT, beyond what a pyhf workspace can say.

These rules act after any patches, on the description of the workspace.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from heprefprior._checks import choice, located
from heprefprior._notes import Notes
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.channel import Axis, Channel, Sample, modifiers_in, nuisances_in
from heprefprior.model.modifiers import Factor, Formula, Modifier, Norm, Nuisance, nuisances_of
from heprefprior.model.priors import Gamma, Normal
from heprefprior.readers.histfactory.description import Description
from heprefprior.readers.histfactory.root_terms import (
    Constraint,
    TransformedNormsys,
    bin_factor,
    check_finite,
    free_factor,
    function_factor,
    with_auxiliary,
    with_value,
)
from heprefprior.readers.histfactory.schema import Json
from heprefprior.readers.histfactory.xml_elements import Element

_TERMS = ("Gaussian", "Gamma", "LogNormal", "Uniform", "NoConstraint")
_UNIFORM_WIDTH = 100.0  # ROOT's stand-in for a flat constraint
_BETA_BOUNDS = (0.0, 10.0)
_LARGEST_ROOT_TAU = 10.0
_TERM_WIDTHS = (1e-6, 1e6)
_DEPENDENT = re.compile(r"\s*(\w+)\s*(?:\[([^\]]*)\])?\s*(?:,|$)")


@dataclass
class XmlRules:
    measurements: dict[str, Element]
    functions: list[Element]
    names: dict[str, str] = field(default_factory=dict)
    """Our name of each parameter, by ROOT's."""
    bin_factors: dict[str, Nuisance] = field(default_factory=dict)
    """Those of each ShapeSys and ShapeFactor."""
    stat_errors: dict[str, tuple[Constraint, float]] = field(default_factory=dict)
    """The constraint and the threshold for each factor of a StatError."""
    edges: dict[str, Array] = field(default_factory=dict)
    """Of the channels with one axis."""
    axes: dict[str, tuple[Axis, ...]] = field(default_factory=dict)
    """Of those with several."""

    def pois(self, measurement: str) -> list[str]:
        own = self.measurements.get(measurement)  # a patch may have added another
        elements = own.all("POI") if own else []
        names = (name for element in elements for name in element.names())
        return list(dict.fromkeys(self.names.get(name, name) for name in names))

    def check_patched(self, original: Json, patched: Json) -> None:
        """Refuse a patch that changes what `bin_factors` would then override."""

        def statements(document: Json) -> Iterator[Json]:
            for channel in document["channels"]:
                yield from (m for sample in channel["samples"] for m in sample["modifiers"])
            for measurement in document["measurements"]:
                yield from measurement["config"]["parameters"]

        def own(document: Json) -> list[Json]:
            return [s for s in statements(document) if f"{s['name']}[0]" in self.bin_factors]

        before = own(original)
        for statement in own(patched):
            if statement not in before:
                raise InputError(
                    f"a patch cannot change the ShapeSys or ShapeFactor {statement['name']!r}; "
                    "change it in the XML"
                )

    def applied(self, description: Description, measurement: str, notes: Notes) -> Description:
        model = _Edited(description, dict(self.names), notes)
        for name, parameter in description.parameters.items():
            if name in self.stat_errors and isinstance(parameter.prior, Normal):
                factor = bin_factor(name, parameter.prior.scale, *self.stat_errors[name])
                model.parameters[name] = with_value(factor, parameter.centre, fixed=parameter.fixed)
            elif name in self.bin_factors:
                model.parameters[name] = self.bin_factors[name]
        for function in self.functions:
            model.define(function)
        if element := self.measurements.get(measurement):
            for term in element.all("ConstraintTerm"):
                model.constrain(term)
            for setting in element.all("ParamSetting"):
                model.set(setting)
            _remark_on_bin_range(element, description, notes)
        return Description(tuple(map(self._with_edges, model.channels)), model.parameters)

    def _with_edges(self, channel: Channel) -> Channel:
        edges, axes = self.edges.get(channel.name), self.axes.get(channel.name)
        if axes and math.prod(axis.size for axis in axes) == channel.size:
            return replace(channel, axes=axes)
        fits = edges is not None and edges.size == channel.size + 1
        return replace(channel, edges=edges) if fits else channel


def _remark_on_bin_range(measurement: Element, description: Description, notes: Notes) -> None:
    size = max(channel.size for channel in description.channels)
    if measurement.number("BinLow", 0) > 0 or measurement.number("BinHigh", size) < size:
        notes.add(
            "bin-range-ignored",
            "BinLow and BinHigh that would leave bins out",
            measurement.where,
            "All bins are used, as in ROOT",
        )


class _Edited:
    """A description as the elements of the top-level file change it, one after the other."""

    def __init__(self, description: Description, names: dict[str, str], notes: Notes) -> None:
        self.channels, self.parameters = description.channels, dict(description.parameters)
        self.names, self.notes = names, notes
        self.defined: set[str] = set()

    def _substitute(self, name: str, new: Callable[[Modifier], Modifier | None]) -> None:
        """Pass the modifiers of one parameter through `new`, and drop it if none is left."""

        def edited(sample: Sample) -> Sample:
            passed = (new(m) if name in nuisances_of(m) else m for m in sample.modifiers)
            return replace(sample, modifiers=tuple(m for m in passed if m is not None))

        self.channels = tuple(channel.with_samples(edited) for channel in self.channels)
        if name not in nuisances_in(self.channels):
            del self.parameters[name]

    def define(self, function: Element) -> None:
        """Put a <Function> in the place of the NormFactor of its name."""
        name, dependents = function.required("Name"), self._dependents(function)
        if name not in self.parameters:
            return
        text = function.required("Expression")
        with located(function.where):
            formula = function_factor(name, text)
        for symbol in formula.nuisances:
            if symbol not in dependents or self.names.get(symbol) not in self.parameters:
                raise function.error(f"{symbol!r} is no parameter among the Dependents")
            if symbol == name:
                raise function.error(f"{name!r} depends on itself")
        formula = replace(formula, nuisances=tuple(self.names[n] for n in formula.nuisances))
        with located(function.where):
            check_finite(formula, self.parameters)

        def as_formula(modifier: Modifier) -> Modifier:
            if not isinstance(modifier, Factor):
                raise function.error(f"{name!r} may be used only as a NormFactor")
            return formula

        self._substitute(name, as_formula)

    def _dependents(self, function: Element) -> list[str]:
        """Define those with a range, which then stands in place of a NormFactor's."""
        text, position, symbols = function.required("Dependents"), 0, []
        while position < len(text):
            if not (found := _DEPENDENT.match(text, position)):
                raise function.error(f"cannot read the Dependents from {text[position:][:40]!r}")
            position, symbol = found.end(), found[1]
            symbols.append(symbol)
            if found[2] is None or symbol in self.defined:
                continue
            name = self.names.setdefault(symbol, symbol)
            if name in self.parameters and not self.parameters[name].free:
                raise function.error(f"{symbol!r} has a constraint, so give it without a range")
            self.defined.add(symbol)
            match [function.as_number(part, symbol) for part in found[2].split(",")]:
                case [value]:
                    low = high = value
                case [low, high]:
                    value = (low + high) / 2
                case [value, low, high]:
                    pass
                case _:
                    raise function.error(f"{symbol!r} needs [value], [low,high] or all three")
            with located(function.where):
                self.parameters[name] = free_factor(name, value, (low, high))
        return symbols

    def constrain(self, term: Element) -> None:
        """Apply a <ConstraintTerm>. All but Uniform act on an OverallSys alone."""
        kind = choice(term.required("Type"), _TERMS, f"{term.where}: Type")
        for source in term.names():
            name = self._our_name(f"alpha_{source}", term)
            if name is None or kind == "Gaussian":
                continue
            if kind == "Uniform":
                prior = Normal(0.0, _UNIFORM_WIDTH)
                self.parameters[name] = replace(self.parameters[name], prior=prior)
            elif kind == "NoConstraint":
                self.notes.add(
                    "no-constraint",
                    "A systematic of the type NoConstraint",
                    f"{term.where}, {source!r}",
                    "As in ROOT, its OverallSys is left out; the type Uniform would let it float",
                )
                self._substitute(name, lambda m: None if isinstance(m, Norm) else m)
            else:
                self._transform(name, source, term, log_normal=kind == "LogNormal")

    def _transform(self, name: str, source: str, term: Element, *, log_normal: bool) -> None:
        width, parameter = term.number("RelativeUncertainty"), name
        if not _TERM_WIDTHS[0] <= width <= _TERM_WIDTHS[1]:
            raise term.error(f"RelativeUncertainty cannot be {width:g}")
        if not any(isinstance(m, Norm) and m.nuisance == name for m in modifiers_in(self.channels)):
            self.notes.add(
                "term-ignored",
                "A Gamma or LogNormal term for a systematic without an OverallSys",
                f"{term.where}, {source!r}",
                "Its HistoSys keeps the Gaussian constraint, as in ROOT",
            )
            return
        if not log_normal:
            parameter, tau = f"beta_{source}", width**-2
            if parameter in self.parameters:
                raise term.error(f"the parameter {parameter!r} is defined already")
            self.names[parameter] = parameter
            prior = Gamma(tau + 1, tau)
            self.parameters[parameter] = Nuisance(parameter, prior, 1.0, _BETA_BOUNDS, start=1.0)
            if tau > _LARGEST_ROOT_TAU:
                self.notes.add(
                    "gamma-constraint",
                    "A Gamma constraint narrower than 31.6%",
                    f"{term.where}, {source!r}",
                    "It peaks at the nominal yield, whereas ROOT cuts its auxiliary count to 10 "
                    "and so moves the peak down",
                )

        def transformed(m: Modifier) -> Modifier:
            if not isinstance(m, Norm):
                return m
            function = TransformedNormsys(m.down, m.up, width, log_normal)
            return Formula(f"{parameter}({m.down!r}, {m.up!r})", (parameter,), function)

        self._substitute(name, transformed)

    def set(self, setting: Element) -> None:
        """Apply a <ParamSetting>, to parameters or to their auxiliary measurements."""
        given = setting.number("Val") if "Val" in setting.attributes else None
        fixed = setting.flag("Const")
        for word in setting.names():
            own = "Lumi" if word == "nominalLumi" else word.removeprefix("nom_")
            auxiliary = own != word and word not in self.names
            if (name := self._our_name(own if auxiliary else word, setting)) is None:
                continue
            parameter = self.parameters[name]
            start = parameter.centre if parameter.start is None else parameter.start
            with located(setting.where):
                if not auxiliary:
                    value = start if given is None else given
                    self.parameters[name] = with_value(parameter, value, fixed=fixed)
                elif given is not None:
                    self.parameters[name] = with_auxiliary(parameter, given)

    def _our_name(self, root_name: str, element: Element) -> str | None:
        name = self.names.get(root_name)
        if name in self.parameters:
            return name
        self.notes.add(
            "unknown-parameter",
            "A setting for a parameter that the model does not have",
            f"{element.where}, {root_name!r}",
            "It has no effect, as in ROOT, whose names are such as Lumi, alpha_jes and "
            "gamma_stat_sr_bin_0",
        )
        return None
