"""The options that several commands share. Each has the name of the Python argument.

A `Group` among the parameters of a command stands for its fields.
"""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from heprefprior.cli.values import PRIOR_FORM


def option(panel: str | None, text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False
    )


def given(values: Mapping[str, Any]) -> dict[str, Any]:
    """Those that the user gave, so that the defaults of the Python functions stand for the rest."""
    return {name: value for name, value in values.items() if value not in (None, [], {})}


@dataclass(frozen=True)
class Group:
    """Options that go together."""

    def given(self) -> dict[str, Any]:
        return given(asdict(self))


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command with the flat signature that typer needs."""

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        _call(command, values)

    parameters = list(_leaves(command))
    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat


def _leaves(function: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(function).parameters.values():
        if _is_group(parameter):
            yield from _leaves(parameter.annotation)
        else:
            yield parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)


def _call(function: Callable[..., Any], values: dict[str, Any]) -> Any:
    parameters = inspect.signature(function).parameters
    return function(
        **{
            name: _call(parameter.annotation, values) if _is_group(parameter) else values[name]
            for name, parameter in parameters.items()
        }
    )


def _is_group(parameter: inspect.Parameter) -> bool:
    return isinstance(parameter.annotation, type) and issubclass(parameter.annotation, Group)


_KEYS, _READING, _SAMPLING = "Histograms in ROOT files", "Reading the input", "Sampling"
_PARALLEL, OUTPUT = "Parallel work", "Output"

Texts: TypeAlias = list[str] | None
Inputs: TypeAlias = Annotated[
    list[str],
    typer.Argument(
        metavar="INPUT",
        help="An analysis file, a pyhf workspace, datacards, or ROOT files.",
        show_default=False,
    ),
]
Methods: TypeAlias = Annotated[
    Texts,
    option(None, "method1, method2, flat or constructive. May be repeated.", "NAME", "--method"),
]
Cl: TypeAlias = Annotated[
    float, typer.Option(help="The credibility of limits, upper or two-sided.", metavar="P")
]
IntervalCl: TypeAlias = Annotated[
    float, typer.Option(help="The credibility of intervals.", metavar="P")
]
First: TypeAlias = Annotated[
    str | None, option(None, "Of several parameters, the one that Method 1 takes first.", "NAME")
]
Json: TypeAlias = Annotated[bool, option(OUTPUT, "Print JSON in place of tables.", None, "--json")]
Strict: TypeAlias = Annotated[bool, option(None, "Make warnings errors.", None, "--strict")]
Match: TypeAlias = Annotated[
    str | None, option(_READING, "What a prior matches: mean, count, mode or median.", "NAME")
]
Family: TypeAlias = Annotated[
    str | None, option(_READING, "Of the priors: gamma, lognormal or truncated-normal.", "NAME")
]
Toys: TypeAlias = Annotated[int | None, option(None, "The number of simulated experiments.", "N")]
TrueValue: TypeAlias = Annotated[float, typer.Option(help="The true cross section.", metavar="X")]
Groups: TypeAlias = Annotated[
    Texts, option(None, "Systematics to treat together.", "NAME=GLOB,GLOB,...", "--group")
]
ChannelsAlone: TypeAlias = Annotated[bool, typer.Option(help="Also fit each channel on its own.")]
Value: TypeAlias = Annotated[
    float | None, option(None, "The cross section to test; by default the reference.", "X")
]


@dataclass(frozen=True)
class Keys(Group):
    data: Annotated[Texts, option(_KEYS, "The data. Keys may be globs, and repeated.", "KEY")] = (
        None
    )
    signal: Annotated[Texts, option(_KEYS, "A signal template.", "KEY")] = None
    background: Annotated[Texts, option(_KEYS, "A background template.", "KEY")] = None
    channel: Annotated[Texts, option(_KEYS, "What {channel} in a key stands for.", "NAME")] = None
    scale: Annotated[Texts, option(_KEYS, "A factor for a sample or a glob.", "NAME=FACTOR")] = None


@dataclass(frozen=True)
class Hypothesis(Group):
    mass: Annotated[str | None, option(_READING, "The signal's mass placeholder.", "M")] = None
    patch_name: Annotated[str | None, option(_READING, "One patch of a patch set.", "NAME")] = None


@dataclass(frozen=True)
class Reading(Group):
    patch: Annotated[Texts, option(_READING, "A pyhf patch or patch set.", "FILE")] = None
    measurement: Annotated[str | None, option(_READING, "Of a workspace.", "NAME")] = None
    poi: Annotated[
        Texts, option(_READING, "A workspace's parameter of interest. May be repeated.", "NAME")
    ] = None
    scaling: Annotated[
        Texts, option(_READING, "What multiplies a sample, as in quad=c^2.", "SAMPLE=PRODUCT")
    ] = None
    signed: Annotated[
        Texts, option(_READING, "A parameter of interest that may be negative.", "NAME")
    ] = None
    keyword: Annotated[
        Texts, option(_READING, "What a datacard's $KEY stands for.", "KEY=VALUE")
    ] = None
    mask: Annotated[Texts, option(_READING, "A channel or a glob to leave out.", "NAME")] = None
    freeze: Annotated[
        Texts, option(_READING, "A parameter or a glob to hold fixed.", "NAME[=VALUE]")
    ] = None
    parameter: Annotated[
        tuple[str, str, float] | None,
        option(_READING, "The cross section that the signal is scaled to.", "NAME UNIT REFERENCE"),
    ] = None
    mc_stats: Annotated[
        str | None,
        option(
            _READING, "An imported model's own terms (source), or gamma priors (gamma).", "NAME"
        ),
    ] = None
    no_systematics: Annotated[
        bool, option(_READING, "Keep Monte Carlo statistics only.", None, "--no-systematics")
    ] = False
    prior: Annotated[
        Texts, option(_READING, "For a free factor, as in mu_tt=gamma:1,0.5.", PRIOR_FORM)
    ] = None
    match: Match = None
    family: Family = None
    empty_bins: Annotated[
        str | None, option(_READING, "Empty background bins: capped, paper or zero.", "NAME")
    ] = None
    flow: Annotated[bool | None, option(_READING, "Fold under- and overflow in.")] = None
    rebin: Annotated[
        str | None, option(_READING, "Merge N bins, or merge to edges A,B,C.", "N|EDGES")
    ] = None
    bin_range: Annotated[
        tuple[float, float] | None, option(_READING, "The part of the axis to use.", "LOW HIGH")
    ] = None
    blind: Annotated[bool, option(_READING, "Never read the data.", None, "--blind")] = False


@dataclass(frozen=True)
class Sampling(Group):
    sampler: Annotated[
        str | None, option(_SAMPLING, "Force the sampled route: hmc, emcee or a plug-in.", "NAME")
    ] = None
    precision: Annotated[
        float | None, option(_SAMPLING, "The relative Monte Carlo error wanted on a limit.", "X")
    ] = None
    seed: Annotated[int | None, option(_SAMPLING, "Of all random numbers.", "N")] = None
    max_draws: Annotated[int | None, option(_SAMPLING, "The budget of a run, in draws.", "N")] = (
        None
    )
    max_seconds: Annotated[float | None, option(_SAMPLING, "The same, in seconds.", "X")] = None


@dataclass(frozen=True)
class Parallel(Group):
    workers: Annotated[int | None, option(_PARALLEL, "Processes on this machine.", "N")] = None
    scheduler: Annotated[str | None, option(_PARALLEL, "A Dask scheduler.", "ADDRESS")] = None
    progress: Annotated[bool, option(_PARALLEL, "Show progress on a terminal.")] = True


@dataclass(frozen=True)
class Output(Group):
    as_json: Json = False
    out: Annotated[
        Path | None, option(OUTPUT, "A folder for the result files, tables and plots.", "DIR")
    ] = None
    hepdata: Annotated[
        bool, option(OUTPUT, "Also write a HEPData submission there.", None, "--hepdata")
    ] = False
    plot_format: Annotated[
        Texts, option(OUTPUT, "png (the default), pdf, svg or none. May be repeated.", "NAME")
    ] = None
    style: Annotated[str | None, option(OUTPUT, "CMS, ATLAS, LHCb, ALICE or none.", "NAME")] = None
    status: Annotated[str | None, option(OUTPUT, "Such as Preliminary.", "TEXT")] = None
    luminosity: Annotated[
        float | None, option(OUTPUT, "For labels, in 1/fb. It scales nothing.", "X")
    ] = None
    energy: Annotated[float | None, option(OUTPUT, "For labels, in TeV.", "X")] = None
    log_x: Annotated[bool | None, option(OUTPUT, "Logarithmic x axes.")] = None
    log_y: Annotated[bool | None, option(OUTPUT, "Logarithmic y axes.")] = None


@dataclass(frozen=True)
class Source(Group):
    """All options that say which model is meant."""

    inputs: Inputs
    keys: Keys
    hypothesis: Hypothesis
    reading: Reading
    parallel: Parallel


@dataclass(frozen=True)
class Study(Group):
    """What all commands take that compute something."""

    sampling: Sampling
    output: Output
    methods: Methods = None
    cl: Cl = 0.95
    strict: Strict = False


@dataclass(frozen=True)
class Ensemble(Group):
    """What expected limits are made from."""

    toys: Toys = None
    asimov: Annotated[bool | None, option(None, "Solve only a few representative toys.")] = None
    nuisances: Annotated[
        str | None,
        option(None, "The toys' nuisance parameters: prior (the default) or data.", "NAME"),
    ] = None
    control_region: Annotated[
        Texts, option(None, "A channel or a glob to constrain them, even if blind.", "NAME")
    ] = None


@dataclass(frozen=True)
class Request(Study):
    """What the commands for posteriors take besides."""

    interval_cl: IntervalCl = 0.68
    kind: Annotated[
        str, option(None, "Of the interval: central (the default), shortest or intrinsic.", "NAME")
    ] = "central"
