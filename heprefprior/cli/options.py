"""The options that several commands share. Each has the name of the Python argument.

A `Group` among the parameters of a command stands for its fields.
"""

import copy
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeAlias, get_args

import typer

from heprefprior.cli.values import PRIOR_FORM


def option(text: str, metavar: str | None = None, *, flag: str = "", panel: str = "") -> Any:
    """`flag` is needed where it is not the parameter's name, and for one without a --no- form."""
    names = [flag] if flag else []
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel=panel or None, show_default=False
    )


def given(values: Mapping[str, Any]) -> dict[str, Any]:
    """Those that the user gave, so that the defaults of the Python functions stand for the rest."""
    return {name: value for name, value in values.items() if value not in (None, [], {})}


@dataclass(frozen=True)
class Group:
    """Options that go together."""

    panel: ClassVar[str | None] = None
    """Their heading in the help, if they have one of their own."""

    def given(self) -> dict[str, Any]:
        return given(asdict(self))


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command with the flat signature that typer needs."""

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        _call_with_groups(command, values)

    parameters = list(_flat_parameters(command))
    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat


def _flat_parameters(function: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(function).parameters.values():
        if _is_group(parameter):
            yield from _flat_parameters(parameter.annotation)
            continue
        if panel := getattr(function, "panel", None):
            kind, settings = get_args(parameter.annotation)
            settings = copy.copy(settings)  # other commands may show it elsewhere
            settings.rich_help_panel = panel
            parameter = parameter.replace(annotation=Annotated[kind, settings])
        yield parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)


def _call_with_groups(function: Callable[..., Any], values: dict[str, Any]) -> Any:
    parameters = inspect.signature(function).parameters
    return function(
        **{
            name: _call_with_groups(parameter.annotation, values)
            if _is_group(parameter)
            else values[name]
            for name, parameter in parameters.items()
        }
    )


def _is_group(parameter: inspect.Parameter) -> bool:
    return isinstance(parameter.annotation, type) and issubclass(parameter.annotation, Group)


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
    option("method1, method2, flat or constructive. May be repeated.", "NAME", flag="--method"),
]
Cl: TypeAlias = Annotated[
    float, typer.Option(help="The credibility of limits, upper or two-sided.", metavar="P")
]
IntervalCl: TypeAlias = Annotated[
    float, typer.Option(help="The credibility of intervals.", metavar="P")
]
First: TypeAlias = Annotated[
    str | None, option("Of several parameters, the one that Method 1 takes first.", "NAME")
]
Json: TypeAlias = Annotated[bool, option("Print JSON in place of tables.", flag="--json")]
Strict: TypeAlias = Annotated[bool, option("Make warnings errors.", flag="--strict")]
Match: TypeAlias = Annotated[
    str | None, option("What a prior matches: mean, count, mode or median.", "NAME")
]
Family: TypeAlias = Annotated[
    str | None, option("Of the priors: gamma, lognormal or truncated-normal.", "NAME")
]
Toys: TypeAlias = Annotated[int | None, option("The number of simulated experiments.", "N")]
TrueValue: TypeAlias = Annotated[float, typer.Option(help="The true cross section.", metavar="X")]
Groups: TypeAlias = Annotated[
    Texts, option("Systematics to treat together.", "NAME=GLOB,GLOB,...", flag="--group")
]
ChannelsAlone: TypeAlias = Annotated[bool, typer.Option(help="Also fit each channel on its own.")]
Value: TypeAlias = Annotated[
    float | None, option("The cross section to test; by default the reference.", "X")
]


@dataclass(frozen=True)
class Keys(Group):
    panel = "Histograms in ROOT files"

    data: Annotated[Texts, option("The data. Keys may be globs, and repeated.", "KEY")] = None
    signal: Annotated[Texts, option("A signal template.", "KEY")] = None
    background: Annotated[Texts, option("A background template.", "KEY")] = None
    channel: Annotated[Texts, option("What {channel} in a key stands for.", "NAME")] = None
    scale: Annotated[Texts, option("A factor for a sample or a glob.", "NAME=FACTOR")] = None


@dataclass(frozen=True)
class Hypothesis(Group):
    panel = "Reading the input"

    mass: Annotated[str | None, option("The signal's mass placeholder.", "M")] = None
    patch_name: Annotated[str | None, option("One patch of a patch set.", "NAME")] = None


@dataclass(frozen=True)
class Reading(Group):
    panel = "Reading the input"

    patch: Annotated[Texts, option("A pyhf patch or patch set.", "FILE")] = None
    measurement: Annotated[str | None, option("Of a workspace.", "NAME")] = None
    poi: Annotated[
        Texts, option("A workspace's parameter of interest. May be repeated.", "NAME")
    ] = None
    scaling: Annotated[
        Texts, option("What multiplies a sample, as in quad=c^2.", "SAMPLE=PRODUCT")
    ] = None
    signed: Annotated[Texts, option("A parameter of interest that may be negative.", "NAME")] = None
    keyword: Annotated[Texts, option("What a datacard's $KEY stands for.", "KEY=VALUE")] = None
    mask: Annotated[Texts, option("A channel or a glob to leave out.", "NAME")] = None
    freeze: Annotated[Texts, option("A parameter or a glob to hold fixed.", "NAME[=VALUE]")] = None
    parameter: Annotated[
        tuple[str, str, float] | None,
        option("The cross section that the signal is scaled to.", "NAME UNIT REFERENCE"),
    ] = None
    mc_stats: Annotated[
        str | None,
        option("An imported model's own terms (source), or gamma priors (gamma).", "NAME"),
    ] = None
    no_systematics: Annotated[
        bool, option("Keep Monte Carlo statistics only.", flag="--no-systematics")
    ] = False
    prior: Annotated[Texts, option("For a free factor, as in mu_tt=gamma:1,0.5.", PRIOR_FORM)] = (
        None
    )
    match: Match = None
    family: Family = None
    empty_bins: Annotated[
        str | None, option("Empty background bins: capped, paper or zero.", "NAME")
    ] = None
    flow: Annotated[bool | None, option("Fold under- and overflow in.")] = None
    rebin: Annotated[str | None, option("Merge N bins, or merge to edges A,B,C.", "N|EDGES")] = None
    bin_range: Annotated[
        tuple[float, float] | None, option("The part of the axis to use.", "LOW HIGH")
    ] = None
    blind: Annotated[bool, option("Never read the data.", flag="--blind")] = False


@dataclass(frozen=True)
class Sampling(Group):
    panel = "Sampling"

    sampler: Annotated[
        str | None, option("Force the sampled route: hmc, emcee or a plug-in.", "NAME")
    ] = None
    precision: Annotated[
        float | None, option("The relative Monte Carlo error wanted on a limit.", "X")
    ] = None
    seed: Annotated[int | None, option("Of all random numbers.", "N")] = None
    max_draws: Annotated[int | None, option("The budget of a run, in draws.", "N")] = None
    max_seconds: Annotated[float | None, option("The same, in seconds.", "X")] = None


@dataclass(frozen=True)
class Parallel(Group):
    panel = "Parallel work"

    workers: Annotated[int | None, option("Processes on this machine.", "N")] = None
    scheduler: Annotated[str | None, option("A Dask scheduler.", "ADDRESS")] = None
    progress: Annotated[bool, option("Show progress on a terminal.")] = True


@dataclass(frozen=True)
class Output(Group):
    panel = "Output"

    as_json: Json = False
    out: Annotated[
        Path | None, option("A folder for the result files, tables and plots.", "DIR")
    ] = None
    hepdata: Annotated[bool, option("Also write a HEPData submission there.", flag="--hepdata")] = (
        False
    )
    plot_format: Annotated[
        Texts, option("png (the default), pdf, svg or none. May be repeated.", "NAME")
    ] = None
    style: Annotated[str | None, option("CMS, ATLAS, LHCb, ALICE or none.", "NAME")] = None
    status: Annotated[str | None, option("Such as Preliminary.", "TEXT")] = None
    luminosity: Annotated[float | None, option("For labels, in 1/fb. It scales nothing.", "X")] = (
        None
    )
    energy: Annotated[float | None, option("For labels, in TeV.", "X")] = None
    log_x: Annotated[bool | None, option("Logarithmic x axes.")] = None
    log_y: Annotated[bool | None, option("Logarithmic y axes.")] = None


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
    asimov: Annotated[bool | None, option("Solve only a few representative toys.")] = None
    nuisances: Annotated[
        str | None, option("The toys' nuisance parameters: prior (the default) or data.", "NAME")
    ] = None
    control_region: Annotated[
        Texts, option("A channel or a glob to constrain them, even if blind.", "NAME")
    ] = None


@dataclass(frozen=True)
class Request(Study):
    """What the commands for posteriors take besides."""

    interval_cl: IntervalCl = 0.68
    kind: Annotated[
        str, option("Of the interval: central (the default), shortest or intrinsic.", "NAME")
    ] = "central"
