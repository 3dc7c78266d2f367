"""Pins the public interface. A line of interface.txt may be added, but never changed or removed."""

import dataclasses
import inspect
from pathlib import Path

import typer.main

import heprefprior as hrp
from heprefprior.cli import app
from heprefprior.model.channel import Channel, Sample
from heprefprior.model.modifiers import Nuisance
from heprefprior.results import description
from heprefprior.results.postfit import Alone, Estimate, FitChannel, Process
from heprefprior.results.prediction import Moments, Prediction
from heprefprior.results.robustness import Variant
from heprefprior.results.sampling import Diagnostics, Draws, Pull
from heprefprior.results.scan import Crossing, ScanPoint

SUMMARIES = ("Sample", "Axis", "Channel", "Nuisance", "Histogram", "Tree")
# Users read these, but only the package makes them.
MADE_FOR_USERS = (
    *(hrp.Model, hrp.Posterior, hrp.Prior, hrp.Description, hrp.samplers.Target),
    *(hrp.Expected, hrp.Coverage, hrp.Scan, hrp.Robustness, hrp.PostFit, hrp.Evidence),
    hrp.JointPosterior,
    *(Prediction, Moments, Estimate, FitChannel, Alone, Process),
    *(Diagnostics, Draws, Pull, ScanPoint, Crossing, Variant),
    *(getattr(description, f"{kind}Summary") for kind in SUMMARIES),
    description.Hypothesis,
)
# Of the parts of a model, only these members are promised. The others serve the engines.
PROMISED = {
    Channel: {"name", "size", "observed", "edges", "samples"},
    Sample: {"name", "role", "yields"},
    Nuisance: {"name", "centre", "fixed"},
}


def arguments(name, function):
    yield f"{name}()"
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, argument in enumerate(given):
        place = "keyword" if argument.kind >= argument.KEYWORD_ONLY else position
        default = argument.default
        shown = "" if default is argument.empty else f" = {default!r}"
        yield f"{name}({argument.name}): {place}{shown}"


def attributes(kind):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return {*fields, *dir(kind)}


def members(name, kind):
    yield f"{name}: {kind.__base__.__name__}" if issubclass(kind, Exception) else name
    if issubclass(kind, Exception):
        return
    if kind not in MADE_FOR_USERS and kind is not hrp.samplers.Sampler:
        yield from arguments(name, kind)
    for member in attributes(kind):
        if not member.startswith("_"):
            found = getattr(kind, member, None)
            if inspect.isroutine(found):
                yield from arguments(f"{name}.{member}", found)
            else:
                yield f"{name}.{member}"


def interface():
    for prefix, module in (("", hrp), ("plot.", hrp.plot), ("samplers.", hrp.samplers)):
        for name in module.__all__:
            found = getattr(module, name)
            if inspect.isclass(found):
                yield from members(prefix + name, found)
            elif callable(found):
                yield from arguments(prefix + name, found)
    for kind in MADE_FOR_USERS:
        if kind.__name__ not in (*hrp.__all__, *hrp.samplers.__all__):
            yield from members(kind.__name__, kind)
    for kind, promised in PROMISED.items():
        yield from (f"{kind.__name__}.{member}" for member in promised & attributes(kind))
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        yield from (f"$ heprefprior {name} {flag}" for flag in flags if flag.startswith("-"))


def test_the_interface_is_the_pinned_one():
    pinned = set(Path(__file__).with_name("interface.txt").read_text("utf-8").splitlines())
    present = set(interface())
    assert not pinned - present, "this would break users' programs"
    assert not present - pinned, "make these private, or pin them for good"


def test_the_manual_names_all_that_is_public(project):
    page = (project / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in hrp.__all__ if f"`{name}" not in page] == []
