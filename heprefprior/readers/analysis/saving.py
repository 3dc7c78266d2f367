"""Writing a model's templates to a ROOT file, with an analysis file that reads them back."""

import math
import os
import re
from collections.abc import Container, Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from heprefprior._checks import located
from heprefprior._files import atomic_path, refuse_input
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.channel import Axis, Channel, Sample
from heprefprior.model.modifiers import BinShift, Factor, Modifier, Morph, Norm, Nuisance
from heprefprior.model.priors import FAMILY_CLASSES, Normal
from heprefprior.readers.analysis.yaml_text import parse_yaml
from heprefprior.results.histogram import weighted_hist

_HEADER = "# Written by heprefprior, together with the templates that it reads.\n"


def write_templates(path: str | os.PathLike[str], model: Model) -> Path:
    """Write the templates of a model of histograms or ntuples, so that they need no filling again.

    Beside the ROOT file, with the suffix .yaml, goes an analysis file that gives the same model.
    An analysis file there is replaced only if this function wrote it.

    Args:
        path: The ROOT file to write. Its name must end in .root.
        model: A model from `read_templates`, `from_hists`, `read_ntuples` or an analysis file.

    Returns:
        The path of the analysis file, which `load` reads.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.read_templates("data/single_top.root", data="data", signal="tchan",
        ...                            background=["ttbar", "wjets"], rebin=10)
        >>> analysis = hrp.write_templates("templates.root", model)
        >>> analysis.name, hrp.load(analysis).size
        ('templates.yaml', 5)
    """
    if not isinstance(model, Model):
        raise InputError(f"write_templates takes a path and then a Model; got {model!r:.80}")
    if not isinstance(path, str | os.PathLike) or Path(path).suffix != ".root":
        raise InputError(f"the name of the templates' file must end in .root; got {str(path)!r}")
    root, text = Path(path), Path(path).with_suffix(".yaml")
    for target in (root, text):
        refuse_input(target, model.inputs)
    if os.path.lexists(text) and not _is_ours(text):
        raise InputError(f"{text} exists and would be replaced; write to another path")
    writer = _Writer(model, root.name)
    notes = "".join(f"# Warning: {' '.join(message.split())}\n" for message in model.warnings)
    notes = "".join(c if c.isprintable() or c == "\n" else "?" for c in notes)
    body = yaml.safe_dump(
        writer.analysis, allow_unicode=True, sort_keys=False, default_flow_style=None
    )

    with located(f"{text} could not be read again"):
        parse_yaml(body, "it")

    import uproot

    with atomic_path(text) as new_text, atomic_path(root) as new_root:
        new_text.write_text(_HEADER + notes + body, encoding="utf-8")
        with new_root.open("w+b") as stream, uproot.recreate(stream) as file:
            for key, histogram in writer.histograms.items():
                file[key] = histogram
    return text


def _is_ours(path: Path) -> bool:
    try:
        with path.open(encoding="utf-8") as stream:
            return stream.readline() == _HEADER
    except (OSError, ValueError):
        return False


class _Writer:
    def __init__(self, model: Model, file_name: str) -> None:
        self._nuisances = {nuisance.name: nuisance for nuisance in model.nuisances}
        self._model = model
        self.histograms: dict[str, Any] = {}
        samples = [sample for channel in model.channels for sample in channel.samples]
        modifiers = [modifier for sample in samples for modifier in _systematic(sample)]
        interpolations = {m.interpolation for m in modifiers if isinstance(m, Norm)}
        additive = (s.yields for s in samples if s.morphing == "additive" and not s.interference)
        if any(yields.min() >= 0 < yields.max() for yields in additive):
            interpolations.add("pyhf")
        if not (
            model.match is not None
            and len(interpolations) < 2
            and all(isinstance(m, Norm | Morph | Factor) for m in modifiers)
            and all(n.prior != Normal() or n.bounds[1] == math.inf for n in model.nuisances)
        ):
            raise InputError("only a model that was read from histograms or ntuples has templates")
        data_name = _unused("data", {sample.name for sample in samples})
        entries: dict[str, dict[str, Any]] = {}
        scopes: dict[str, tuple[dict[str, Any], dict[str, list[str]]]] = {}
        for channel in model.channels:
            if channel.observed is not None:
                key = self._new_key(channel, "data")
                self._store(key, channel, channel.observed, channel.observed)
                entry = entries.setdefault(data_name, {"name": data_name, "role": "data"})
                entry.setdefault("channels", {})[channel.name] = {"histogram": key}
            for sample in channel.samples:
                unit, key = self._unit(sample), self._new_key(channel, sample.name)
                self._store(key, channel, unit * sample.yields, unit**2 * sample.variances)
                entry = entries.setdefault(sample.name, {"name": sample.name, "role": sample.role})
                if sample.role == "signal":  # in any channel; `scaling` tells the others
                    entry["role"] = "signal"
                if sample.label:
                    entry["label"] = sample.label
                entry.setdefault("channels", {})[channel.name] = {"histogram": key}
                for effect in self._effects(channel, sample, key):
                    scope = scopes.setdefault(repr(effect), (effect, {}))[1]
                    scope.setdefault(sample.name, []).append(channel.name)
        systematics = [entry for scope in scopes.values() for entry in _scoped(*scope)]
        order = {name: index for index, name in enumerate(self._nuisances)}
        seen = [channel.name for channel in model.channels if channel.observed is not None]
        parameters = [
            {k: v for k, v in vars(own).items() if v} | {"reference": float(own.reference)}
            for own in model.parameters
        ]
        self.analysis = {
            "parameter": parameters if parameters[1:] else parameters[0],
            **({"scaling": scaling} if (scaling := _scaling(model)) else {}),
            **({"first": model._first} if model._first else {}),
            "match": model.match,
            "family": model.family,
            "empty_bins": model.empty_bins,
            "interpolation": next(iter(interpolations), "combine"),
            "blind": model.blind,
            **({"control_regions": seen} if model.blind and seen else {}),
            "channels": [
                {"name": channel.name, "files": file_name} | _axis_keys(channel)
                for channel in model.channels
            ],
            "samples": list(entries.values()),
            "systematics": sorted(systematics, key=lambda entry: order[entry["name"]]),
        }

    def _unit(self, sample: Sample) -> float:
        """What turns the model's yields into templates: the reference value and fixed factors."""
        factors = [self._nuisances[m.nuisance] for m in sample.modifiers if isinstance(m, Factor)]
        fixed = math.prod(factor.centre for factor in factors if factor.fixed)
        return fixed * float(self._model._coefficient(sample, self._model._reference))

    def _new_key(self, channel: Channel, name: str) -> str:
        return _unused(f"{_plain(channel.name)}/{_plain(name)}", self.histograms)

    def _store(self, key: str, channel: Channel, values: Array, variances: Array) -> None:
        import hist

        axes: list[Any] = [
            hist.axis.StrCategory(axis.categories or (), label=axis.label or " ")
            if axis.edges is None
            else hist.axis.Variable(axis.edges, label=axis.label or " ")
            for axis in _stored_axes(channel)
        ]
        self.histograms[key] = weighted_hist(axes, values, variances)

    def _effects(self, channel: Channel, sample: Sample, key: str) -> Iterator[dict[str, Any]]:
        """The entries of the sample's systematics, less their scope. `key` is its template's."""
        morphs: dict[str, tuple[Morph, Norm]] = {}
        entries: dict[str, dict[str, Any]] = {}
        for modifier in _systematic(sample):
            assert isinstance(modifier, Norm | Morph | Factor)
            name, nuisance = modifier.nuisance, self._nuisances[modifier.nuisance]
            if nuisance.fixed:
                continue
            groups = {"groups": list(nuisance.groups)} if nuisance.groups else {}
            entries.setdefault(name, {"name": name, **groups})
            if isinstance(modifier, Factor):
                entries[name]["free"] = _free(nuisance)
            elif isinstance(modifier, Morph):
                morphs[name] = modifier, Norm(name, 1.0, 1.0)
            elif name in morphs:  # the totals of the templates before it
                morphs[name] = morphs[name][0], modifier
            elif "norm" in entries[name]:  # the totals of templates that have the nominal's shape
                morphs[name] = Morph(name, sample.yields, sample.yields), modifier
            else:
                entries[name]["norm"] = [float(modifier.down), float(modifier.up)]
        for name, (morph, norm) in morphs.items():
            entries[name]["shape"] = {}
            for side, values in (("up", morph.up * norm.up), ("down", morph.down * norm.down)):
                varied = _unused(f"{key}__{_plain(name)}__{side}", self.histograms)
                self._store(varied, channel, self._unit(sample) * values, np.zeros(channel.size))
                entries[name]["shape"][side] = "{histogram}" + varied.removeprefix(key)
        yield from entries.values()


def _systematic(sample: Sample) -> list[Modifier]:
    """The modifiers, but for the errors of interference, which its variances give again."""
    return [m for m in sample.modifiers if not (sample.interference and isinstance(m, BinShift))]


def _scaling(model: Model) -> dict[str, str]:
    """By sample, or by "channel/sample" where its channels differ. Empty if it is not needed."""
    texts: dict[str, dict[str, str]] = {}
    for channel in model.channels:
        for sample in channel.samples:
            linear = model.parameter.name if sample.role == "signal" else "1"
            texts.setdefault(sample.name, {})[channel.name] = "*".join(sample.scaling) or linear
    scaling: dict[str, str] = {}
    for name, own in texts.items():
        if len(different := set(own.values())) > 1:
            scaling |= {f"{channel}/{name}": text for channel, text in own.items()}
        elif different != {"1"}:
            scaling[name] = different.pop()
    return {} if model._linear and "1" not in scaling.values() else scaling


def _stored_axes(channel: Channel) -> list[Axis]:
    """The axes of a channel's templates. ROOT's histograms have at most three."""
    axes = channel.axes
    if not 1 < len(axes) <= 3:
        numbers = None if channel.bin_labels else np.arange(channel.size + 1.0)
        edges = numbers if channel.edges is None else channel.edges
        axes = (Axis(channel.axis_label, edges, channel.bin_labels),)
    return [
        Axis(axis.label, np.arange(axis.size + 1.0))
        if axis.edges is None and len(set(axis.categories or ())) < axis.size
        else axis
        for axis in axes
    ]


def _axis_keys(channel: Channel) -> dict[str, Any]:
    """What the analysis file has to say of a channel's axes."""
    axes = _stored_axes(channel)
    labels = [axis.label for axis in axes]
    # A title goes before a letter, so that "y" would name an x axis with that title.
    bins = [
        axis.label if letter in labels and labels.count(axis.label) == 1 else letter
        for letter, axis in zip("xyz", axes, strict=False)
        if axis.edges is None
    ]
    label = {"label": channel.axis_label} if len(axes) > 1 and channel.axis_label else {}
    return label | ({"axes": {"bins": bins}} if bins else {})


def _scoped(effect: dict[str, Any], channels: dict[str, list[str]]) -> Iterator[dict[str, Any]]:
    """As few entries as give the effect to these channels of each sample."""
    samples: dict[tuple[str, ...], list[str]] = {}
    for sample, names in channels.items():
        samples.setdefault(tuple(names), []).append(sample)
    for within, chosen in samples.items():
        yield deepcopy(effect) | {"samples": chosen, "channels": list(within)}


def _plain(name: str) -> str:
    """A name without what ROOT, globs or placeholders would take for syntax."""
    return re.sub(r"[^\w+-]", "_", name, flags=re.ASCII)


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _free(nuisance: Nuisance) -> dict[str, Any]:
    entry: dict[str, Any] = {"bounds": [float(end) for end in nuisance.bounds]}
    for family, kind in FAMILY_CLASSES.items():
        if isinstance(nuisance.prior, kind):
            value, error = nuisance.prior.mean().item(), nuisance.prior.std().item()
            entry["prior"] = {"family": family, "value": value, "error": error}
    return entry
