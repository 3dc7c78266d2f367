"""The description of any input, also of one that gives no result."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace

from heprefprior._notes import Note
from heprefprior._types import Family, Match
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.model.priors import PositivePrior
from heprefprior.readers.datacard.card import FROM_TEMPLATE
from heprefprior.readers.datacard.parse import parse_header
from heprefprior.readers.formats import FORMAT_NAMES
from heprefprior.readers.histfactory.patches import PatchFile, patch_file
from heprefprior.readers.histfactory.schema import check_patch, check_workspace
from heprefprior.readers.inspection.models import describe
from heprefprior.readers.inspection.root_files import describe_root_file
from heprefprior.readers.io.located import located
from heprefprior.readers.source import (
    McStatistics,
    PathLike,
    Paths,
    ReadOptions,
    Source,
    mass_coordinate,
)
from heprefprior.results.description import ChannelSummary, Description, Hypothesis, SampleSummary


def inspect(
    path: Paths,
    *,
    patch: PathLike | Sequence[PathLike] | None = None,
    patch_name: str | None = None,
    measurement: str | None = None,
    mass: str | float | None = None,
    parameter: Parameter | None = None,
    mc_stats: McStatistics = "source",
    systematics: bool = True,
    priors: Mapping[str, PositivePrior] | None = None,
    match: Match | None = None,
    family: Family | None = None,
    flow: bool | None = None,
    rebin: int | Sequence[float] | None = None,
    bin_range: tuple[float | None, float | None] | None = None,
    blind: bool = False,
    executor: Executor | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Description:
    """Say what is in an input, and what is wrong with it.

    It takes what `load` takes, with the same options, and also a ROOT file or a patch set on its
    own. If `load` would refuse the content, `refusal` says why, and the rest is described as far
    as it can be. Warnings are not issued but listed in `problems`.
    """
    options = ReadOptions(
        patch=patch,
        patch_name=patch_name,
        measurement=measurement,
        mass=mass,
        parameter=parameter,
        mc_stats=mc_stats,
        systematics=systematics,
        priors=priors,
        match=match,
        family=family,
        flow=flow,
        rebin=rebin,
        bin_range=bin_range,
        blind=blind,
        executor=executor,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
    )
    source = Source(path, options)
    if source.format in ("root", "patch", "patch set"):
        return _without_model(source)
    source.check_options()
    description = Description(source.format)
    try:
        description = _with_hypotheses(description, source)
        first = None
        if description.hypotheses and mass is None and patch_name is None:
            first = description.hypotheses[0].name
        is_analysis = source.format == "analysis"
        model = source.model(mass=first) if is_analysis else source.model(patch_name=first)
        described = describe(model)
        problems = described.problems
        if first is not None and len(description.hypotheses) > 1:
            option = "mass (--mass)" if is_analysis else "patch_name (--patch-name)"
            shown = Note(
                "several-signals",
                f"The signal shown is {first!r}",
                treatment=f"Choose one with {option}",
            )
            problems = (shown, *problems)
        description = replace(
            described,
            format=source.format,
            measurements=description.measurements,
            coordinate_names=description.coordinate_names,
            hypotheses=description.hypotheses,
            problems=problems,
        )
        source.check_signal(model)
    except InputError as error:
        description = replace(description, refusal=str(error))
        if source.format == "datacard" and not description.channels:
            with suppress(InputError):  # then the refusal is all that can be said
                description = replace(description, channels=_stated_channels(source))
    return replace(description, inputs=description.inputs or source.records)


def _without_model(source: Source) -> Description:
    content = source.content
    for option in source.options.given():
        if option not in ("blind", "progress"):
            kind = FORMAT_NAMES[source.format]
            raise InputError(f"{option} does not apply to {content.name}, which is {kind}")
    if content.record is None:
        return describe_root_file(content.name, blind=source.options.blind)
    file = patch_file(content.document, content.record)
    for patch in file.patches:
        with located(content.name + (f", patch {patch.name!r}" if patch.name else "")):
            check_patch(patch.operations)
    hint = Note(
        "patch-alone",
        "To see its samples, inspect its workspace with this file as patch (--patch).",
    )
    description = Description(source.format, problems=(hint,), inputs=(content.record,))
    return _with_patches(description, file)


def _with_patches(description: Description, file: PatchFile) -> Description:
    named = (Hypothesis(p.name, p.values) for p in file.patches if p.name is not None)
    return replace(description, coordinate_names=file.labels, hypotheses=tuple(named))


def _with_hypotheses(description: Description, source: Source) -> Description:
    if source.format == "analysis":
        masses = tuple(Hypothesis(mass, (mass_coordinate(mass),)) for mass in source.masses)
        return replace(description, coordinate_names=("mass",) if masses else (), hypotheses=masses)
    if source.format == "datacard":
        return description
    with suppress(InputError):  # a patch may yet mend it
        check_workspace(source.workspace.document)
        names = (measurement["name"] for measurement in source.workspace.document["measurements"])
        description = replace(description, measurements=tuple(names))
    return description if source.patch_set is None else _with_patches(description, source.patch_set)


def _stated_channels(source: Source) -> tuple[ChannelSummary, ...]:
    """What cards say of their channels themselves, without their templates."""

    def stated(value: float | None) -> float | None:
        return None if value == FROM_TEMPLATE else value

    channels = []
    for text in source.cards():
        card = parse_header(text.text, text.record, blind=source.options.blind)
        for name in card.channels:
            samples = tuple(
                SampleSummary(
                    process, "signal" if process in card.signals else "background", stated(rate)
                )
                for (channel, process), rate in card.rates.items()
                if channel == name
            )
            channels.append(ChannelSummary(name, None, stated(card.observed.get(name)), samples))
    return tuple(channels)
