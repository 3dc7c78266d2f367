"""From a pyhf workspace to a `Description` with the same expected yields and constraints."""

import copy
import math
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from heprefprior._checks import closest
from heprefprior._files import InputFile
from heprefprior._notes import Notes, place
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.channel import Channel, Sample
from heprefprior.model.modifiers import BinFactor, Factor, Modifier, Morph, Norm, Nuisance
from heprefprior.readers.histfactory.description import (
    Description,
    chosen_measurement,
    chosen_pois,
    described_model,
    not_a_factor,
)
from heprefprior.readers.histfactory.parameters import ParameterSet
from heprefprior.readers.histfactory.patches import PatchFile, apply_patch
from heprefprior.readers.histfactory.root_terms import clipped, free_factor
from heprefprior.readers.histfactory.schema import Json, check_workspace
from heprefprior.readers.histfactory.xml_rules import XmlRules
from heprefprior.readers.io.located import located
from heprefprior.readers.signals import Signals


@dataclass(frozen=True)
class Workspace:
    """A parsed workspace that is not yet checked, and the files that it came from."""

    document: Json
    inputs: tuple[InputFile, ...]
    notes: Notes = field(default_factory=Notes)
    """What reading it found."""
    rules: XmlRules | None = None
    """If it came from XML."""


def workspace_model(
    workspace: Workspace,
    patches: Sequence[PatchFile] = (),
    *,
    patch_name: str | None = None,
    measurement: str | None = None,
    pois: Sequence[str] | None,
    signals: Signals,
    hides: Callable[[str], bool],
) -> Model:
    """The model of one measurement, after the patches. It need not have a signal."""
    notes, rules = copy.deepcopy(workspace.notes), workspace.rules
    document = _patched(workspace, patches, patch_name, measurement, notes)
    inputs = (*workspace.inputs, *(file.record for file in patches))
    with located(inputs[0].name + (", once patched" if patches else "")):
        check_workspace(document)
        if rules and patches:
            rules.check_patched(workspace.document, document)
        entry = _measurement(document, measurement, notes)
        declared = [entry["config"]["poi"], *(rules.pois(entry["name"])[1:] if rules else ())]
        chosen = chosen_pois(declared, pois, signals, notes)
        converter = _Converter(chosen, notes, as_root=rules is not None)
        try:
            description = converter.description(document, entry["config"], hides)
        except OverflowError:
            raise InputError("a number is too large for a float") from None
        if rules:
            description = rules.applied(description, entry["name"], notes)
        return described_model(description, chosen, signals, inputs, notes, required=pois or ())


def _patched(
    workspace: Workspace,
    patches: Sequence[PatchFile],
    patch_name: str | None,
    measurement: str | None,
    notes: Notes,
) -> Json:
    if patch_name is not None and not any(file.labels for file in patches):
        raise InputError("patch_name chooses from a patch set; give one as patch (--patch)")
    if not patches:
        return workspace.document
    # A scan patches one workspace many times. This copy is far quicker than copy.deepcopy.
    try:
        document = pickle.loads(pickle.dumps(workspace.document))
    except RecursionError:
        raise InputError(f"{workspace.inputs[0].name}: the JSON is nested too deeply") from None
    for file in patches:
        file.verify(workspace.document, notes)
        patch = file.select(patch_name if file.labels else None)
        with located(file.record.name + (f", patch {patch.name!r}" if patch.name else "")):
            operations = patch.operations
            if _addresses_parameters(operations):
                check_workspace(document)
                config = _measurement(document, measurement, notes)["config"]
                document["parameters"] = config["parameters"]
                document = apply_patch(document, operations)
                config["parameters"] = (
                    document.pop("parameters", []) if type(document) is dict else []
                )
            else:
                document = apply_patch(document, operations)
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


def _measurement(document: Json, name: str | None, notes: Notes) -> Json:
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


class _Converter:
    """Converts channels one by one, and gathers the parameters that their modifiers need."""

    def __init__(self, pois: Sequence[str], notes: Notes, *, as_root: bool) -> None:
        """With `as_root`, morphed samples are clipped, and samples may share a shapesys."""
        self.pois, self.notes, self.as_root = pois, notes, as_root
        self.parameters: dict[str, ParameterSet] = {}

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
                    total += [_array(sample["data"]), _squares(modifier["data"])]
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
                    variances += _squares(modifier["data"])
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

    def _require(self, name: str, kind: str, size: int) -> ParameterSet:
        parameters = self.parameters.get(name)
        if parameters is None:
            if name in self.pois and kind != "normfactor":
                raise not_a_factor(name, f"a {kind}")
            parameters = self.parameters[name] = ParameterSet(name, kind, size)
        elif kind != parameters.kind and {kind, parameters.kind} != {"histosys", "normsys"}:
            raise InputError(f"{name!r} is both a {kind} and a {parameters.kind}")
        return parameters


def _squares(values: Json) -> Array:
    with np.errstate(over="ignore"):  # an infinite variance is refused with its place later
        return _array(values) ** 2
