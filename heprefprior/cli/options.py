"""The options that several commands share. Each has the name of the Python argument."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from heprefprior.cli.values import PRIOR_FORM


def option(panel: str | None, text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False
    )


def given(values: dict[str, Any]) -> dict[str, Any]:
    """Those that the user gave, so that the defaults of the Python functions stand for the rest."""
    return {name: value for name, value in values.items() if value not in (None, [], {})}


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
    float, typer.Option(help="The credibility of limits, upper or two-sided.")
]
IntervalCl: TypeAlias = Annotated[float, typer.Option(help="The credibility of intervals.")]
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


@dataclass(frozen=True)
class Keys:
    data: Annotated[Texts, option(_KEYS, "The data. Keys may be globs, and repeated.", "KEY")] = (
        None
    )
    signal: Annotated[Texts, option(_KEYS, "A signal template.", "KEY")] = None
    background: Annotated[Texts, option(_KEYS, "A background template.", "KEY")] = None
    channel: Annotated[Texts, option(_KEYS, "What {channel} in a key stands for.", "NAME")] = None
    scale: Annotated[Texts, option(_KEYS, "A factor for a sample or a glob.", "NAME=FACTOR")] = None


@dataclass(frozen=True)
class Hypothesis:
    mass: Annotated[str | None, option(_READING, "The signal's mass placeholder.", "M")] = None
    patch_name: Annotated[str | None, option(_READING, "One patch of a patch set.", "NAME")] = None


@dataclass(frozen=True)
class Reading:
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
class Sampling:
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

    def arguments(self) -> dict[str, Any]:
        return given(asdict(self))


@dataclass(frozen=True)
class Parallel:
    workers: Annotated[int | None, option(_PARALLEL, "Processes on this machine.", "N")] = None
    scheduler: Annotated[str | None, option(_PARALLEL, "A Dask scheduler.", "ADDRESS")] = None
    progress: Annotated[bool, option(_PARALLEL, "Show progress on a terminal.")] = True

    def arguments(self) -> dict[str, Any]:
        return given(asdict(self))


@dataclass(frozen=True)
class Output:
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
