"""From a pyhf workspace to a `Description` with the same expected yields and constraints."""

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from heprefprior._checks import closest, located
from heprefprior._files import InputFile
from heprefprior._notes import Notes, place
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.channel import Channel, Sample
from heprefprior.model.modifiers import BinFactor, Factor, Modifier, Morph, Norm, Nuisance
from heprefprior.model.priors import Gamma, Normal
from heprefprior.readers.histfactory.description import (
    Description,
    chosen_measurement,
    not_a_factor,
)
from heprefprior.readers.histfactory.patches import PatchFile, apply_patch
from heprefprior.readers.histfactory.root_terms import clipped, free_factor, with_value
from heprefprior.readers.histfactory.schema import Json, check_workspace
from heprefprior.readers.histfactory.xml_rules import XmlRules

_GAMMA_BOUNDS = [1e-10, 10.0]
_FREE_DEFAULTS = {"inits": 1.0, "bounds": [0.0, 10.0]}
_PULL_DEFAULTS = {"inits": 0.0, "bounds": [-5.0, 5.0], "auxdata": 0.0}

# What a measurement may set for each type, with pyhf's default. None has to come from elsewhere.
_DEFAULTS: dict[str, dict[str, Json]] = {
    "normsys": _PULL_DEFAULTS,
    "histosys": _PULL_DEFAULTS,
    "normfactor": _FREE_DEFAULTS,
    "shapefactor": _FREE_DEFAULTS,
    "lumi": dict.fromkeys(("inits", "bounds", "auxdata", "sigmas")),
    "staterror": {"inits": 1.0, "bounds": _GAMMA_BOUNDS, "auxdata": 1.0, "sigmas": None},
    "shapesys": {"inits": 1.0, "bounds": _GAMMA_BOUNDS, "auxdata": None, "factors": None},
}
_PER_BIN = ("shapefactor", "staterror", "shapesys")


@dataclass(frozen=True)
class Workspace:
    """A parsed workspace that is not yet checked, and the files that it came from."""

    document: Json
    inputs: tuple[InputFile, ...]
    notes: Notes = field(default_factory=Notes)
    """What reading it found."""
    rules: XmlRules | None = None
    """If it came from XML."""

    def patched(
        self, files: Sequence[PatchFile], name: str | None, measurement: str | None, notes: Notes
    ) -> Json:
        """The document after each file's patch. `name` chooses from a patch set."""
        if name is not None and not any(file.labels for file in files):
            raise InputError("patch_name chooses from a patch set; give one as patch (--patch)")
        if not files:
            return self.document
        # A scan patches one workspace many times. This copy is far quicker than copy.deepcopy.
        try:
            document = pickle.loads(pickle.dumps(self.document))
        except RecursionError:
            raise InputError(f"{self.inputs[0].name}: the JSON is nested too deeply") from None
        for file in files:
            file.verify(self.document, notes)
            patch = file.select(name if file.labels else None)
            with located(file.record.name + (f", patch {patch.name!r}" if patch.name else "")):
                document = _with_patch(document, patch.operations, measurement, notes)
        return document


def _with_patch(document: Json, operations: Json, measurement: str | None, notes: Notes) -> Json:
    if not _addresses_parameters(operations):
        return apply_patch(document, operations)
    check_workspace(document)
    config = measurement_of(document, measurement, notes)["config"]
    document["parameters"] = config["parameters"]
    document = apply_patch(document, operations)
    config["parameters"] = document.pop("parameters", []) if type(document) is dict else []
    return document


def _addresses_parameters(operations: Json) -> bool:
    """`pyhf cls --patch` shows a patch the measurement's parameters at /parameters."""
    return isinstance(operations, list) and any(
        isinstance(operation, dict) and str(operation.get("path")).startswith("/parameters")
        for operation in operations
    )


def _by_name(items: Json, kind: str) -> dict[str, Json]:
    named: dict[str, Json] = {}
    for item in items:
        if named.setdefault(item["name"], item) is not item:
            raise InputError(f"{kind} {item['name']!r} is defined twice")
    return named


def measurement_of(document: Json, name: str | None, notes: Notes) -> Json:
    """The measurement of this name, or else the first."""
    measurements = _by_name(document["measurements"], "measurement")
    return measurements[chosen_measurement(list(measurements), name, notes)]


def _observed(observations: dict[str, Json], channel: str) -> Array:
    if channel not in observations:
        raise InputError(f"no observation for {place(channel)}. {closest(channel, observations)}")
    return _array(observations[channel]["data"])


def _array(values: Json) -> Array:
    array = np.array(values, dtype=np.float64)
    array.flags.writeable = False
    return array


@dataclass
class _ParameterSet:
    """The parameters behind one modifier name: one, or one per bin."""

    name: str
    kind: str
    size: int = 1
    defaults: dict[str, list[float]] = field(default_factory=dict)
    """Settings that follow from the modifier's data. A width or factor of 0 fixes a bin."""

    @property
    def names(self) -> tuple[str, ...]:
        if self.kind in _PER_BIN:
            return tuple(f"{self.name}[{index}]" for index in range(self.size))
        return (self.name,)

    def nuisances(self, config: Json, notes: Notes) -> Iterator[Nuisance]:
        """The parameters, with the measurement's `config` for them applied."""
        settings = self._settings(config)
        for index, name in enumerate(self.names):
            setting = {key: values[index] for key, values in settings.items()}
            if config.get("fixed") is False and _width(setting) == 0:
                notes.add(
                    "stays-fixed",
                    'A bin without an uncertainty whose parameter has "fixed": false',
                    repr(name),
                    "It stays fixed, whereas pyhf lets it float with a width of 100%",
                )
            yield self._nuisance(name, setting, config.get("fixed", False))

    def _settings(self, config: Json) -> dict[str, list[Json]]:
        where = f"the measurement's parameter {self.name!r}"
        for key in sorted(config.keys() - {"name", "fixed"} - _DEFAULTS[self.kind].keys()):
            raise InputError(f"{where}: a {self.kind} has no {key}")
        settings = {}
        for key, default in _DEFAULTS[self.kind].items():
            values: Json = config.get(key) or self.defaults.get(key) or [default] * self.size
            if values[0] is None:
                raise InputError(f"{where} needs {key}")
            if len(values) != self.size:
                raise InputError(f"{where}: {key} has {len(values)} entries, not {self.size}")
            if key == "bounds" and any(len(pair) != 2 for pair in values):
                raise InputError(f"{where}: each entry of bounds must be [low, high]")
            settings[key] = values
        return settings

    def _nuisance(self, name: str, setting: dict[str, Json], fixed: bool) -> Nuisance:
        low, high = map(float, setting.pop("bounds"))
        for key, value in setting.items():
            signed = key == "inits" or (key == "auxdata" and self.kind != "shapesys")
            if not (math.isfinite(value) and (signed or value >= 0)):
                raise InputError(f"parameter {name!r}: {key} cannot be {value:g}")
        start, width = float(setting["inits"]), _width(setting)
        free, mc_stat = "auxdata" not in setting, self.kind in ("staterror", "shapesys")
        plain = Nuisance(name, None, start, (low, high), fixed or width == 0, free, mc_stat)
        plain = with_value(plain, start)
        if free or width == 0:
            return plain
        # The centre is where the constraint term is largest.
        auxdata = float(setting["auxdata"])
        if self.kind == "shapesys":  # Poisson(auxdata | g·factor), read as a density in g
            return replace(plain, prior=Gamma(auxdata + 1, width)).centred_on(auxdata / width)
        return replace(plain, prior=Normal(auxdata, width)).centred_on(auxdata)


def _width(setting: dict[str, Json]) -> float:
    """The width of a normal constraint, or the factor of a Poisson one."""
    return float(setting["sigmas"] if "sigmas" in setting else setting.get("factors", 1.0))


class Converter:
    """Converts channels one by one, and gathers the parameters that their modifiers need."""

    def __init__(self, pois: Sequence[str], notes: Notes, *, as_root: bool) -> None:
        """With `as_root`, morphed samples are clipped, and samples may share a shapesys."""
        self.pois, self.notes, self.as_root = pois, notes, as_root
        self.parameters: dict[str, _ParameterSet] = {}

    def description(
        self, document: Json, config: Json, hides: Callable[[str], bool]
    ) -> Description:
        observations = _by_name(document["observations"], "observation")
        channels = tuple(
            self.channel(channel, None if hides(name) else _observed(observations, name))
            for name, channel in sorted(_by_name(document["channels"], "channel").items())
        )
        settings = _by_name(config["parameters"], "the measurement's parameter")
        found: dict[str, Nuisance] = {}
        for name, parameters in self.parameters.items():
            if name in self.pois:  # whose start and bounds have no part in a posterior
                nuisances = [free_factor(name, 1.0, (-math.inf, math.inf))]
            else:
                nuisances = list(parameters.nuisances(settings.get(name, {}), self.notes))
            for nuisance in nuisances:
                if found.setdefault(nuisance.name, nuisance) is not nuisance:
                    raise InputError(f"two modifiers have a parameter named {nuisance.name!r}")
        return Description(channels, found)

    def channel(self, channel: Json, observed: Array | None) -> Channel:
        name = channel["name"]
        samples = _by_name(channel["samples"], f"{place(name)}, sample").values()
        size = len(channel["samples"][0]["data"])
        modifiers = [self._modifiers(name, sample, size) for sample in samples]
        staterrors = self._staterrors(list(samples), modifiers, size)
        converted = (
            self._sample(name, sample, own, staterrors)
            for sample, own in zip(samples, modifiers, strict=True)
        )
        return Channel(name, observed, tuple(converted))

    def _modifiers(self, channel: str, sample: Json, size: int) -> list[Json]:
        """A sample's modifiers, each once, after checking the lengths of all its arrays."""
        where = place(channel, sample["name"])
        if len(sample["data"]) != size:
            raise InputError(f"{where} has {len(sample['data'])} bins, the first sample {size}")
        unique: dict[tuple[str, str], Json] = {}
        for modifier in sample["modifiers"]:
            kind, name, data = modifier["type"], modifier["name"], modifier["data"]
            arrays = data.values() if kind == "histosys" else [data] * isinstance(data, list)
            for array in arrays:
                if len(array) != size:
                    raise InputError(f"{where}: {kind} {name!r} has {len(array)} bins, not {size}")
            if (kind, name) in unique:
                self.notes.add(
                    "repeated-modifier",
                    "A modifier that is listed twice",
                    f"{where}, {kind} {name!r}",
                    "The last one is used, as in pyhf",
                )
            unique[kind, name] = modifier
        return list(unique.values())

    def _staterrors(
        self, samples: list[Json], modifiers: list[list[Json]], size: int
    ) -> dict[str, BinFactor]:
        """Each staterror of a channel: a factor per bin with the width √Σd²/Σnominal.

        A name that several channels use has separate parameters in each, numbered through.
        """
        sums: dict[str, Array] = {}
        for sample, own in zip(samples, modifiers, strict=True):
            for modifier in own:
                if modifier["type"] == "staterror":
                    total = sums.setdefault(modifier["name"], np.zeros((2, size)))
                    total += [_array(sample["data"]), _array(modifier["data"]) ** 2]
        factors = {}
        for name, (nominal, variance) in sums.items():
            widths = np.divide(np.sqrt(variance), nominal, out=np.zeros(size), where=nominal > 0)
            parameters = self._require(name, "staterror", 0)
            parameters.size += size
            parameters.defaults.setdefault("sigmas", []).extend(widths.tolist())
            factors[name] = BinFactor(parameters.names[-size:])
        return factors

    def _sample(
        self, channel: str, sample: Json, modifiers: list[Json], staterrors: dict[str, BinFactor]
    ) -> Sample:
        yields = _array(sample["data"])
        variances = np.zeros(yields.size)
        converted: list[Modifier] = []
        with located(place(channel, sample["name"])):
            for modifier in modifiers:
                if modifier["type"] in ("staterror", "shapesys"):
                    variances += _array(modifier["data"]) ** 2
                if modifier["type"] == "staterror":
                    converted.append(staterrors[modifier["name"]])
                elif (effect := self._effect(modifier, sample["data"])) is not None:
                    converted.append(effect)
        built = Sample(sample["name"], "background", yields, variances, tuple(converted))
        morphs = any(modifier["type"] == "histosys" for modifier in modifiers)
        return clipped(built) if self.as_root and morphs else built

    def _effect(self, modifier: Json, nominal: list[float]) -> Modifier | None:
        """What a modifier does to its sample; None for nothing, which most of them do."""
        kind, name, data = modifier["type"], modifier["name"], modifier["data"]
        if kind == "shapesys" and name in self.parameters and not self.as_root:
            raise InputError(f"the name of shapesys {name!r} is in use; each needs its own")
        parameters = self._require(name, kind, len(nominal) if kind.startswith("shape") else 1)
        if kind == "histosys":
            if data["lo_data"] == nominal == data["hi_data"]:
                return None
            return Morph(name, _array(data["lo_data"]), _array(data["hi_data"]))
        if kind == "normsys":
            down, up = float(data["lo"]), float(data["hi"])
            if not (0 < down < math.inf and 0 < up < math.inf):
                raise InputError(f"normsys {name!r} must be positive; got lo {down:g}, hi {up:g}")
            return None if down == 1 == up else Norm(name, down, up, "pyhf")
        if kind in ("lumi", "normfactor"):
            return Factor(name)
        if kind == "shapesys":
            counts = [
                (value / error) ** 2 if value > 0 and error > 0 else 0.0
                for value, error in zip(nominal, data, strict=True)
            ]
            parameters.defaults = {"auxdata": counts, "factors": counts}
        if parameters.size != len(nominal):
            raise InputError(f"{kind} {name!r} has {parameters.size} bins in another channel")
        return BinFactor(parameters.names)

    def _require(self, name: str, kind: str, size: int) -> _ParameterSet:
        parameters = self.parameters.get(name)
        if parameters is None:
            if name in self.pois and kind != "normfactor":
                raise not_a_factor(name, f"a {kind}")
            parameters = self.parameters[name] = _ParameterSet(name, kind, size)
        elif kind != parameters.kind and {kind, parameters.kind} != {"histosys", "normsys"}:
            raise InputError(f"{name!r} is both a {kind} and a {parameters.kind}")
        return parameters
