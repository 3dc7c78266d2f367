"""HS3 documents whose channels are of the type `histfactory_dist`, in all of ROOT's dialects."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from heprefprior._checks import choice, listed, located
from heprefprior._notes import Notes
from heprefprior._types import Array, Indices
from heprefprior.errors import InputError
from heprefprior.model.build import MAX_BINS
from heprefprior.model.channel import Axis, Channel, Sample
from heprefprior.model.modifiers import BinFactor, Factor, Modifier, Morph, Norm, Nuisance
from heprefprior.model.priors import Normal
from heprefprior.readers.histfactory.description import Description
from heprefprior.readers.histfactory.hs3_parameters import UNBOUNDED, Parameters
from heprefprior.readers.histfactory.root_terms import (
    CONSTRAINTS,
    SHAPE_FACTOR_BOUNDS,
    WIDTHS_ABOVE,
    bin_factor,
    bin_suffixes,
    clipped,
    free_factor,
    positive_side,
    root_bins,
)
from heprefprior.readers.histfactory.schema import (
    Json,
    by_name,
    check_list,
    check_numbers,
    check_object,
    check_string,
    look_up,
    real,
    strings,
    wrong,
)

_CONSTRAINT_KEYS = ("constraint_name", "constraint_type", "constraint")
_CONSTRAINED = ("name", "parameters", "constraints", *_CONSTRAINT_KEYS)
_MODIFIER_KEYS = {
    "normfactor": (*_CONSTRAINED, "parameter"),
    "normsys": (*_CONSTRAINED, "parameter", "data", "interpolation"),
    "histosys": (*_CONSTRAINED, "parameter", "data", "interpolation"),
    "staterror": _CONSTRAINED,
    "shapesys": (*_CONSTRAINED, "data"),
    "shapefactor": (*_CONSTRAINED, "data"),
    "custom": ("name",),
}
_CONSTANT = "Const"
_NORMFACTOR_BOUNDS = (-3.0, 5.0)  # ROOT's, for a factor that the document says nothing of
_PULL_BOUNDS = (-5.0, 5.0)
# HistFactory's own interpolations: as ROOT's codes, and spelled out.
_INTERPOLATIONS = {
    "normsys": (4, 5, {"type": "mult", "in": "poly6", "out": "exp"}),
    "histosys": (4, {"type": "add", "in": "poly6", "out": "poly1"}),
}


def analyses(document: Json) -> dict[str, Json]:
    """By name, with those of Asimov data last. A likelihood that is in none stands for one."""
    found = by_name(document.get("analyses", []), "analysis")
    if not found:
        names = by_name(document.get("likelihoods", []), "likelihood")
        found = {name: {"likelihood": name} for name in names}
    if not found:
        raise InputError("there is no likelihood to say which data go with which distribution")
    return dict(sorted(found.items(), key=lambda item: is_asimov(document, *item)))


def is_asimov(document: Json, name: str, analysis: Json) -> bool:
    """Only names say so: those of the analysis, of its likelihood or of its data."""
    likelihood = str(analysis.get("likelihood"))
    data = by_name(document.get("likelihoods", []), "likelihood").get(likelihood, {}).get("data")
    return "asimov" in f"{name} {likelihood} {data}".casefold()


def only_factor(description: Description, notes: Notes) -> str:
    """The free factor that must be the parameter of interest, where the analysis names none."""
    factors = description.factors()
    if len(floating := [n for n in factors if not description.parameters[n].fixed]) != 1:
        raise InputError(
            "the analysis names no parameter of interest. Choose one with poi (--poi) from its "
            f"free factors: {listed(factors) or 'there are none'}"
        )
    problem = "The analysis names no parameter of interest, and has one free factor"
    notes.add(
        "poi-guessed", problem, repr(floating[0]), "That is used; confirm it with poi (--poi)"
    )
    return floating[0]


def hs3_description(
    document: Json, analysis: Json, pois: Sequence[str], notes: Notes, hides: Callable[[str], bool]
) -> Description:
    """The likelihood of one of the document's analyses."""
    if "prior" in analysis:
        raise InputError("the analysis has a 'prior', which is not supported")
    likelihoods = by_name(document.get("likelihoods", []), "likelihood")
    likelihood = look_up(likelihoods, analysis.get("likelihood"), "likelihood")
    where = f"likelihood {likelihood['name']!r}"
    check_object(likelihood, where, ("name", "distributions", "data"), ("aux_distributions",))
    names, data = (strings(likelihood[key], f"{where}: {key}") for key in ("distributions", "data"))
    if len(names) != len(data):
        raise InputError(f"{where} has {len(names)} distributions and {len(data)} data sets")
    metadata = document.get("metadata", {})
    check_object(metadata, "metadata", (), None)
    older = str(metadata.get("hs3_version", "0.1")).split(".")[:2] in (["0", "1"], ["0", "2"])
    parameters = Parameters(document, analysis, likelihood, pois)
    data_sets = by_name(document.get("data", []), "data set")
    channels = []
    for name, data_name in zip(names, data, strict=True):
        distribution = look_up(parameters.distributions, name, "distribution")
        with located(f"distribution {name!r}"):
            reader = _ChannelReader(distribution, parameters, notes, older=older)
            channel = reader.channel()
        if not hides(channel.name):
            data_set = look_up(data_sets, data_name, "data set")
            with located(f"data set {data_name!r}"):
                channel = replace(channel, observed=_counts(data_set, reader.axes))
        channels.append(channel)
    parameters.check_auxiliary()
    return Description(tuple(sorted(channels, key=lambda c: c.name)), parameters.found)


def _axes(axes: Json) -> dict[str, Array]:
    """The edges of each axis."""
    found = {}
    for name, axis in by_name(check_list(axes, "axes"), "axis").items():
        where = f"axis {name!r}"
        if "edges" in axis:
            check_numbers(axis["edges"], f"{where}: edges", 2)
            found[name] = np.array(axis["edges"], dtype=np.float64)
        else:
            check_object(axis, where, ("min", "max", "nbins"), None)
            low, high, size = (
                real(axis[key], f"{where}: {key}") for key in ("min", "max", "nbins")
            )
            if not (size.is_integer() and 1 <= size <= MAX_BINS):
                raise wrong(f"{where}: nbins", f"a whole number up to {MAX_BINS:,}", axis["nbins"])
            found[name] = np.linspace(low, high, int(size) + 1)
        if not (np.isfinite(found[name]).all() and (np.diff(found[name]) > 0).all()):
            raise InputError(f"{where}: the edges must be finite and rise")
        if math.prod(edges.size - 1 for edges in found.values()) > MAX_BINS:
            raise InputError(f"the axes have more bins than the limit of {MAX_BINS:,}")
    return found


def _values(values: Json, where: str, size: int, *, secret: bool = False) -> Array:
    check_numbers(values, where, secret=secret)
    if len(values) != size:
        raise InputError(f"{where} has {len(values)} entries, not {size}")
    return np.array(values, dtype=np.float64)


def _counts(data: Json, axes: dict[str, Array]) -> Array:
    """The counts in the bins of a channel's axes, (bins,)."""
    if choice(data.get("type"), ("binned", "unbinned"), "type") == "binned":
        own = _axes(data["axes"]) if "axes" in data else axes
        if own.keys() != axes.keys() and len(own) == len(axes) == 1:
            own = dict(zip(axes, own.values(), strict=True))
        if own.keys() != axes.keys() or not all(
            own[name].size == edges.size and np.allclose(own[name], edges, atol=1e-6)
            for name, edges in axes.items()
        ):
            raise InputError("its axes are not those of its distribution")
        shape = [edges.size - 1 for edges in own.values()]
        counts = _values(data.get("contents"), "contents", math.prod(shape), secret=True)
        return counts.reshape(shape).transpose([list(own).index(name) for name in axes]).ravel()
    if list(by_name(data.get("axes"), "axis")) != list(axes):
        raise InputError("its axes are not those of its distribution")
    entries = check_list(data.get("entries"), "entries", 0)
    points = np.reshape(
        [_values(e, "an entry", len(axes), secret=True) for e in entries], (-1, len(axes))
    )
    weights = data.get("weights")
    if weights is not None:
        weights = _values(weights, "weights", len(entries), secret=True)
    bins = list(axes.values())
    if np.histogramdd(points, bins)[0].sum() != len(entries):
        raise InputError("it has entries outside the axes of its distribution")
    return np.asarray(np.histogramdd(points, bins, weights=weights)[0].ravel(), dtype=np.float64)


def _typed_and_named(given: Json, where: str) -> tuple[str, str, Json]:
    """Its type, its name, and itself, with "parameter" and "constraint" for lists of just one."""
    check_object(given, where, ("type",), None)
    kind = choice(given["type"], tuple(_MODIFIER_KEYS), f"{where}: type")
    modifier = {key: value for key, value in given.items() if value is not None}
    check_object(modifier, where, ("type",), _MODIFIER_KEYS[kind])
    for key in ("parameter", "constraint") if "parameter" in _MODIFIER_KEYS[kind] else ():
        for value in check_list(modifier.pop(f"{key}s", []), f"{where}: {key}s", 0):
            if value is not None and modifier.setdefault(key, value) != value:
                raise InputError(f"{where}: a {kind} can have only one {key}")
    name = check_string(modifier.get("name", modifier.get("parameter", kind)), f"{where}: name")
    check_string(modifier.get("parameter", ""), f"{where}: parameter")
    return kind, name, modifier


class _ChannelReader:
    """Reads one distribution. `older` is for the dialects up to version 0.2."""

    def __init__(self, channel: Json, parameters: Parameters, notes: Notes, *, older: bool) -> None:
        if channel.get("type") != "histfactory_dist":
            raise InputError(
                f"its type is {channel.get('type')!r}; only a 'histfactory_dist' is supported"
            )
        optional = ("statError", "default_interpolation")
        check_object(channel, "it", ("name", "type", "axes", "samples"), optional)
        self.document, self.parameters, self.notes, self.older = channel, parameters, notes, older
        self.name: str = channel["name"].removeprefix("model_")
        self.axes = _axes(channel["axes"])
        self.shape = [edges.size - 1 for edges in self.axes.values()]
        self.size = math.prod(self.shape)
        self.order: Indices = root_bins(self.shape) if older else np.arange(self.size)
        """Where each bin is in the lists of a modifier with one parameter per bin."""
        self.stat_errors: dict[tuple[str, ...], list[tuple[Json, Array, Array]]] = {}

    def channel(self) -> Channel:
        samples, listing = [], check_list(self.document["samples"], "samples")
        for name, sample in by_name(listing, "sample").items():
            with located(f"sample {name!r}"):
                samples.append(self._sample(sample))
        if len(samples) != len(listing):
            raise InputError("a sample is listed twice")
        with located("staterror"):
            for names, uses in self.stat_errors.items():
                self._add_stat_error(names, uses)
        edges = next(iter(self.axes.values())) if len(self.axes) == 1 else None
        grid = tuple(Axis(*axis) for axis in self.axes.items()) if edges is None else ()
        return Channel(self.name, None, tuple(samples), edges=edges, axes=grid)

    def _contents(self, data: Json, where: str) -> Array:
        check_object(data, where, ("contents",), ("errors",))
        return _values(data["contents"], f"{where}: contents", self.size)

    def _sample(self, sample: Json) -> Sample:
        check_object(sample, "it", ("name", "data"), ("modifiers",))
        yields, variances = self._contents(sample["data"], "data"), np.zeros(self.size)
        effects: list[Modifier] = []
        for number, given in enumerate(check_list(sample.get("modifiers", []), "modifiers", 0), 1):
            kind, name, modifier = _typed_and_named(given, f"modifier {number}")
            with located(f"{kind} {name!r}"):
                if kind in ("normfactor", "custom"):
                    effects.append(self._factor(modifier, name))
                elif kind in ("normsys", "histosys"):
                    effects.append(self._variation(modifier, name, sample["name"]))
                else:
                    if kind == "staterror":
                        names, errors = self._stat_error(modifier, sample["data"], yields)
                    else:
                        names, widths = self._shape(modifier, name)
                        errors = widths[self.order] * yields
                    effects.append(BinFactor(tuple(names[index] for index in self.order)))
                    variances += errors**2
        built = Sample(sample["name"], "background", yields, variances, tuple(effects))
        return clipped(built) if any(isinstance(m, Morph) for m in effects) else built

    def _constraint(self, modifier: Json, name: str) -> tuple[str | None, str | None]:
        """The type of constraint that a modifier states, or the name of its distribution."""
        stated = next((modifier[key] for key in _CONSTRAINT_KEYS if key in modifier), None)
        if stated is not None:
            check_string(stated, "its constraint")
        if stated in self.parameters.distributions:
            return None, stated
        if stated is not None and stated not in (*CONSTRAINTS, _CONSTANT):
            raise InputError(
                f"the constraint {stated!r} is neither a distribution of the document nor one of "
                "the supported types, Gauss, Poisson and Const"
            )
        return CONSTRAINTS.get(stated or "", stated), self.parameters.auxiliary_constraint(name)

    def _add_scalar(self, modifier: Json, parameter: Nuisance, *, needed: bool) -> None:
        kind, term = self._constraint(modifier, parameter.name)
        if kind == "Poisson":
            raise InputError("a Poisson constraint is supported only for a factor per bin")
        if needed and not (kind or term or self.older):
            raise InputError("it names no constraint")
        if kind == "Gaussian":
            parameter = replace(parameter, prior=Normal(parameter.centre, 1.0), free=False)
        self.parameters.add(replace(parameter, fixed=kind == _CONSTANT), term)

    def _factor(self, modifier: Json, name: str) -> Modifier:
        name = modifier.get("parameter", name)
        if modifier["type"] == "custom" or name in self.parameters.functions:
            return self.parameters.formula(name)
        bounds = UNBOUNDED if self.parameters.listed(name) else _NORMFACTOR_BOUNDS
        self._add_scalar(modifier, free_factor(name, 1.0, bounds), needed=False)
        return Factor(name)

    def _variation(self, modifier: Json, name: str, sample: str) -> Modifier:
        kind, data = modifier["type"], modifier.get("data")
        usual = self.document.get("default_interpolation", _INTERPOLATIONS[kind][0])
        if (interpolation := modifier.get("interpolation", usual)) not in _INTERPOLATIONS[kind]:
            raise InputError(f"the interpolation {interpolation!r} is not supported")
        check_object(data, "data", ("lo", "hi"))
        parameter = modifier.get("parameter", f"alpha_{name}")
        self._add_scalar(modifier, Nuisance(parameter, bounds=_PULL_BOUNDS, start=0.0), needed=True)
        if kind == "histosys":
            low, high = (self._contents(data[side], side) for side in ("lo", "hi"))
            return Morph(parameter, low, high)
        where = f"channel {self.name!r}, sample {sample!r}, normsys {name!r}"
        down, up = (
            positive_side(self.parameters.number(data[side], side), where, self.notes)
            for side in ("lo", "hi")
        )
        return Norm(parameter, down, up, "pyhf")

    def _names(self, modifier: Json, stem: str) -> tuple[str, ...]:
        if "parameters" not in modifier:
            by_axis = [f"gamma_{stem}_bin_{suffix}" for suffix in bin_suffixes(self.shape)]
            if self.parameters.listed(by_axis[0]):
                return tuple(by_axis[index] for index in np.argsort(self.order))
            return tuple(f"gamma_{stem}_bin_{index}" for index in range(self.size))
        names = strings(modifier["parameters"], "parameters")
        if len(names) != self.size:
            raise InputError(f"it has {len(names)} parameters for {self.size} bins")
        return tuple(names)

    def _add_bins(
        self, modifier: Json, names: tuple[str, ...], widths: Array, config: Json, *, free: bool
    ) -> None:
        """`config` has the type of constraint and the threshold, unless the modifier does."""
        terms = check_list(modifier.get("constraints", [None] * self.size), "constraints")
        if len(terms) != self.size:
            raise InputError(f"it has {len(terms)} constraints for {self.size} bins")
        threshold = real(config.get("relThreshold", 0), "relThreshold")
        for name, width, own in zip(names, widths.tolist(), terms, strict=True):
            kind, term = self._constraint(config | modifier, name)
            term = term if own is None else own
            if kind == _CONSTANT:
                parameter = bin_factor(name, 0.0, "Gaussian")
            elif term is None and (free or "constraints" in modifier):
                parameter = free_factor(name, 1.0, SHAPE_FACTOR_BOUNDS)
            elif kind or term:
                parameter = bin_factor(name, width, CONSTRAINTS[kind or "Gauss"], threshold)
            else:
                raise InputError("it names no constraint")
            self.parameters.add(parameter, term)

    def _shape(self, modifier: Json, name: str) -> tuple[tuple[str, ...], Array]:
        """ROOT writes a ShapeFactor as a shapesys without any uncertainty."""
        names, widths = self._names(modifier, name), np.zeros(self.size)
        if "data" in modifier:
            check_object(modifier["data"], "data", ("vals",))
            widths = _values(modifier["data"]["vals"], "vals", self.size)
        self._add_bins(modifier, names, widths, {}, free=not widths.any())
        return names, np.maximum(widths, 0)

    def _stat_error(
        self, modifier: Json, data: Json, yields: Array
    ) -> tuple[tuple[str, ...], Array]:
        names = self._names(modifier, f"stat_{self.name}")
        if "errors" not in data and self.older:  # as for any histogram without Sumw2
            data = {"errors": np.sqrt(np.abs(yields)).tolist()}
        if "errors" not in data and "constraints" not in modifier:
            raise InputError("the sample's data have no 'errors'")
        # In a bin where all samples are empty, ROOT writes 0/0 as null.
        stated = check_list(data.get("errors", [0] * self.size), "errors")
        errors = _values([0 if e is None else e for e in stated], "errors", self.size)
        if any(e is None and value for e, value in zip(stated, yields, strict=True)):
            raise InputError("the sample's errors are null in a bin that is not empty")
        self.stat_errors.setdefault(names, []).append((modifier, yields, errors))
        relative = np.divide(errors, yields, out=np.zeros(self.size), where=yields != 0)
        in_place = self.order == np.arange(self.size)
        return names, np.where(in_place, errors, relative[self.order] * yields)

    def _width_from_range(self, name: str) -> float:
        """With several axes, ROOT states a factor's width through the contents of another bin."""
        self.notes.add(
            "width-from-range",
            "A staterror whose width ROOT's export has lost to an empty bin",
            repr(name),
            "It is taken from the range, which HistFactory ends five widths above 1",
        )
        return (self.parameters.upper_bound(name) - 1) / WIDTHS_ABOVE

    def _add_stat_error(
        self, names: tuple[str, ...], uses: list[tuple[Json, Array, Array]]
    ) -> None:
        """One factor per bin for all samples that have it, with the width √Σd²/Σnominal."""
        modifiers, yields, errors = zip(*uses, strict=True)
        total, error = np.sum(yields, axis=0), np.sqrt(np.sum(np.square(errors), axis=0))
        widths = np.divide(error, total, out=np.zeros(self.size), where=total > 0)
        for index, position in enumerate(self.order.tolist()):
            lost = total[position] <= 0 < total[index]
            if lost and not self.parameters.constant(names[position]):
                widths[position] = self._width_from_range(names[position])
        config = self.document.get("statError", {})
        check_object(config, "statError", (), ("relThreshold", "constraint"))
        usual = {"constraint": "Poisson"} if self.older else {}
        for modifier in modifiers:
            self._add_bins(modifier, names, widths, usual | config, free=False)
