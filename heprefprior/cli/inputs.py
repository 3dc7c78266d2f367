"""From the options that name an input to its model; and the commands that stop there."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from heprefprior.cli import terminal, values
from heprefprior.cli.options import (
    Hypothesis,
    Inputs,
    Json,
    Keys,
    Parallel,
    Reading,
    Strict,
    given,
    option,
)
from heprefprior.errors import InputError

if TYPE_CHECKING:
    from heprefprior.model.binned import Model

_FLAGS = {"priors": "--prior", "keywords": "--keyword"}
_FOR_KEYS = {"match", "family", "empty_bins", "flow", "rebin", "bin_range", "blind"}
_FOR_KEYS |= {"parameter", "scaling", "signed"}


def load_arguments(reading: Reading) -> dict[str, Any]:
    """The arguments of `load` that the user gave."""
    from heprefprior._checks import number
    from heprefprior.model.binned import Parameter

    if reading.parameter:
        number(reading.parameter[2], "the reference of --parameter", above=0)
    ends = reading.bin_range
    arguments = asdict(reading) | {
        "patch": reading.patch[0] if len(reading.patch or ()) == 1 else reading.patch,  # type: ignore[index]
        "parameter": reading.parameter and Parameter(*reading.parameter),
        "poi": values.items(reading.poi),
        "scaling": values.named(reading.scaling, "--scaling", "SAMPLE=PRODUCT"),
        "signed": values.items(reading.signed),
        "priors": values.priors(reading.prior),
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


def one_or_many(inputs: list[str]) -> str | list[str]:
    return inputs[0] if len(inputs) == 1 else inputs


@dataclass(frozen=True)
class Source:
    """All options that say which model is meant."""

    inputs: Inputs
    keys: Keys
    hypothesis: Hypothesis
    reading: Reading
    parallel: Parallel

    @property
    def has_keys(self) -> bool:
        return bool(given(asdict(self.keys)))

    def arguments(self) -> dict[str, Any]:
        return load_arguments(self.reading) | given(asdict(self.hypothesis))

    def filling(self) -> dict[str, Any]:
        """Of all inputs, only an analysis file has work for other processes."""
        from heprefprior.readers.formats import recognise
        from heprefprior.readers.io.archives import is_file
        from heprefprior.readers.members import chosen_input

        arguments = self.parallel.arguments()
        if len(arguments) > 1 and is_file(path := chosen_input(self.inputs[0])):
            return arguments if recognise(path) == "analysis" else {}
        return {"progress": self.parallel.progress}

    def model(
        self,
        warnings: terminal.Warnings,
        *,
        need_data: bool = True,
        control_regions: list[str] | None = None,
    ) -> "Model":
        """`control_regions` are the channels whose data are read even if the input is blind."""
        regions = given({"control_regions": control_regions})
        if need_data and self.reading.blind:
            raise InputError(
                "this command needs the data; with --blind, use expected, scan or report"
            )
        if self.has_keys:
            model = self.templates(need_data=need_data, **regions)
        else:
            from heprefprior.readers.load import load

            model = load(one_or_many(self.inputs), **self.arguments(), **self.filling(), **regions)
        warnings.add(model.warnings)
        return model

    def templates(self, *, need_data: bool, need_signal: bool = True, **regions: Any) -> "Model":
        from heprefprior.readers.analysis.python import templates_model
        from heprefprior.readers.io.root_file import has_wildcard, is_url

        keys, arguments = self.keys, self.arguments()
        arguments.pop("systematics", None)  # keys bring none
        if arguments.get("mc_stats") == "gamma":  # and have these priors anyway
            del arguments["mc_stats"]
        for name in arguments.keys() - _FOR_KEYS:
            flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
            raise InputError(f"{flag} does not apply to histograms that are named by their keys")
        if not keys.signal:
            flag = f"--{next(iter(given(asdict(keys))))}"
            raise InputError(f"{flag} is for histograms in ROOT files, and needs --signal KEY too")
        for name in self.inputs[1:]:
            if ".root" not in name and not (
                has_wildcard(name) or is_url(name) or Path(name).exists()
            ):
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
        return templates_model(self.inputs, **given(chosen), **arguments, need_signal=need_signal)


def inspect(source: Source, as_json: Json = False, strict: Strict = False) -> None:
    """Say what is in an input, and what is wrong with it."""
    from heprefprior.readers import inspection
    from heprefprior.writers.files import json_text, plain_json

    if source.has_keys:
        found = inspection.describe(source.templates(need_data=False, need_signal=False))
    else:
        path = one_or_many(source.inputs)
        found = inspection.inspect(path, **source.arguments(), **source.filling())
    terminal.out(json_text(plain_json(asdict(found))) if as_json else str(found))
    if strict:
        terminal.Warnings(strict).add(found.problems)


def fill(
    source: Source,
    out: Annotated[Path, option(None, "The ROOT file to write.", "FILE")],
    strict: Strict = False,
) -> None:
    """Write an analysis's templates to a ROOT file, with an analysis file that reads them."""
    from heprefprior import write_templates
    from heprefprior.cli.output import check_writable

    check_writable(out.parent)
    analysis = write_templates(out, source.model(terminal.Warnings(strict), need_data=False))
    terminal.say(f"Wrote {out} and {analysis}")
