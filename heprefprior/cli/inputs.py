"""From the options that name an input to its model.

The readers are imported where they are needed, so that each input loads only its own libraries.
"""

import math
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import heprefprior as hrp
from heprefprior._checks import choice, number
from heprefprior._keywords import parameters
from heprefprior._types import FAMILIES
from heprefprior.cli import terminal, values
from heprefprior.cli.options import Reading, Source, given
from heprefprior.cli.values import PRIOR_FORM
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.priors import FAMILY_CLASSES, PositivePrior
from heprefprior.results.description import Description

_FLAGS = {"priors": "--prior", "keywords": "--keyword"}


def load_arguments(reading: Reading) -> dict[str, Any]:
    """The arguments of `load` that the user gave."""
    if reading.parameter:
        number(reading.parameter[2], "the reference of --parameter", above=0)
    ends = reading.bin_range
    arguments = asdict(reading) | {
        "patch": reading.patch[0] if len(reading.patch or ()) == 1 else reading.patch,  # type: ignore[index]
        "parameter": reading.parameter and Parameter(*reading.parameter),
        "poi": values.items(reading.poi),
        "scaling": values.named(reading.scaling, "--scaling", "SAMPLE=PRODUCT"),
        "signed": values.items(reading.signed),
        "priors": _priors(reading.prior),
        "keywords": values.named(reading.keyword, "--keyword", "KEY=VALUE"),
        "mask": values.items(reading.mask),
        "freeze": values.frozen(reading.freeze),
        "rebin": values.rebin(reading.rebin),
        "bin_range": ends and tuple(None if math.isinf(end) else end for end in ends),
        "systematics": False if reading.no_systematics else None,
        "blind": reading.blind or None,
    }
    del arguments["prior"], arguments["keyword"], arguments["no_systematics"]
    return given(arguments)


def _priors(texts: Iterable[str] | None) -> dict[str, PositivePrior]:
    found = {}
    for name, text in values.named(texts, "--prior", PRIOR_FORM).items():
        family, _, numbers = text.rpartition(":")
        estimate = [values.real(number, "--prior") for number in values.items([numbers])]
        if len(estimate) != 2:
            raise InputError(f"--prior takes {PRIOR_FORM}, as in {name}=gamma:1,0.5; got {text!r}")
        kind = FAMILY_CLASSES[choice(family or "gamma", FAMILIES, "the family in --prior")]
        found[name] = kind.from_estimate(*estimate)
    return found


def one_or_many(inputs: list[str]) -> str | list[str]:
    return inputs[0] if len(inputs) == 1 else inputs


def _arguments(source: Source) -> dict[str, Any]:
    return load_arguments(source.reading) | source.hypothesis.given()


def _filling(source: Source) -> dict[str, Any]:
    """Of all inputs, only an analysis file has work for other processes."""
    from heprefprior.readers.formats import recognise
    from heprefprior.readers.io.archives import is_file
    from heprefprior.readers.members import chosen_input

    arguments = source.parallel.given()
    if len(arguments) > 1 and is_file(path := chosen_input(source.inputs[0])):
        return arguments if recognise(path) == "analysis" else {}
    return {"progress": source.parallel.progress}


def read_model(
    source: Source,
    warnings: terminal.Warnings,
    *,
    need_data: bool = True,
    control_regions: list[str] | None = None,
) -> Model:
    """`control_regions` are the channels whose data are read even if the input is blind."""
    regions = given({"control_regions": control_regions})
    if need_data and source.reading.blind:
        raise InputError("this command needs the data; with --blind, use expected, scan or report")
    if source.keys.given():
        model = _from_keys(source, need_data=need_data, **regions)
    else:
        model = hrp.load(
            one_or_many(source.inputs), **_arguments(source), **_filling(source), **regions
        )
    warnings.add(model.warnings)
    return model


def _from_keys(
    source: Source, *, need_data: bool, need_signal: bool = True, **regions: Any
) -> Model:
    from heprefprior.readers.analysis.python import templates_model
    from heprefprior.readers.io.root_file import has_wildcard, is_url
    from heprefprior.readers.options import CommonKeywords, RebinKeywords

    keys, arguments = source.keys, _arguments(source)
    arguments.pop("systematics", None)  # keys bring none
    if arguments.get("mc_stats") == "gamma":  # and have these priors anyway
        del arguments["mc_stats"]
    for name in arguments.keys() - {*parameters(CommonKeywords), *parameters(RebinKeywords)}:
        flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
        raise InputError(f"{flag} does not apply to histograms that are named by their keys")
    if not keys.signal:
        flag = f"--{next(iter(keys.given()))}"
        raise InputError(f"{flag} is for histograms in ROOT files, and needs --signal KEY too")
    for name in source.inputs[1:]:
        if ".root" not in name and not (has_wildcard(name) or is_url(name) or Path(name).exists()):
            raise InputError(
                f"{name!r} is not a file. If it is a key, give it an option of its own, as in "
                "--background A --background B"
            )
    if not keys.data:
        if need_data or regions:
            raise InputError("name the histogram of the data with --data KEY")
        arguments["blind"] = True
    chosen = {
        "data": keys.data,
        "signal": keys.signal,
        "background": keys.background,
        "channels": values.items(keys.channel),
        "scale": values.named(keys.scale, "--scale", "NAME=FACTOR"),
    }
    arguments |= regions
    return templates_model(source.inputs, **given(chosen), **arguments, need_signal=need_signal)


def description(source: Source) -> Description:
    """What `inspect` says of the input."""
    from heprefprior.readers.inspection import describe

    if source.keys.given():
        return describe(_from_keys(source, need_data=False, need_signal=False))
    return hrp.inspect(one_or_many(source.inputs), **_arguments(source), **_filling(source))
