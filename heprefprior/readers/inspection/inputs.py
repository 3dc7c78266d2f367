"""The description of any input, also of one that gives no result."""

from contextlib import suppress
from dataclasses import replace
from typing import Unpack

from heprefprior._keywords import spelled_out
from heprefprior._notes import Note
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.readers.datacard.card import FROM_TEMPLATE
from heprefprior.readers.datacard.format import DatacardReader
from heprefprior.readers.datacard.parse import parse_header
from heprefprior.readers.histfactory.format import RooWorkspaceReader, WorkspaceReader
from heprefprior.readers.histfactory.patches import PatchFile, patch_file
from heprefprior.readers.histfactory.schema import check_patch
from heprefprior.readers.inspection.models import describe
from heprefprior.readers.inspection.root_files import describe_root_file
from heprefprior.readers.io.located import located
from heprefprior.readers.masses import mass_coordinate
from heprefprior.readers.options import Paths, ReadKeywords, ReadOptions
from heprefprior.readers.source import Source
from heprefprior.results.description import ChannelSummary, Description, Hypothesis, SampleSummary


@spelled_out()
def inspect(path: Paths | Model, **options: Unpack[ReadKeywords]) -> Description:
    """Say what is in an input, and what is wrong with it.

    It takes what `load` takes, with the same options, and also a ROOT file or a patch set on its
    own. If `load` would refuse the content, `refusal` says why, and the rest is described as far
    as it can be. Warnings are not issued but listed in `problems`.

    Args:
        path: What `load` takes; or a `Model`, which has been read already and takes no options.

    Example:
        >>> import heprefprior as hrp
        >>> hrp.inspect(hrp.counting(observed=3, signal=1.0, background=2.0)).channels[0].observed
        3.0
    """
    if isinstance(path, Model):
        if given := [name for name in ReadOptions(**options).given() if name != "progress"]:
            raise InputError(f"{given[0]} does not apply to a model; give it when that is read")
        return describe(path)
    source = Source(path, ReadOptions(**options))
    if source.reader.refusal():
        return _without_model(source)
    source.check_options()
    description = Description(source.format)
    try:
        description = _with_hypotheses(description, source)
        first = None
        if (
            description.hypotheses
            and source.options.mass is None
            and source.options.patch_name is None
        ):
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
        if isinstance(source.reader, RooWorkspaceReader) and not description.channels:
            listing = describe_root_file(source.content.name, blind=source.options.blind)
            return replace(listing, refusal=str(error))
        if isinstance(source.reader, DatacardReader) and not description.channels:
            with suppress(InputError):  # then the refusal is all that can be said
                description = replace(description, channels=_stated_channels(source.reader))
    return replace(description, inputs=description.inputs or source.records)


def _without_model(source: Source) -> Description:
    content = source.content
    for option in source.options.given():
        if option not in ("blind", "progress"):
            kind = source.reader.description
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
    reader = source.reader
    if reader.masses:
        masses = tuple(Hypothesis(mass, (mass_coordinate(mass),)) for mass in reader.masses)
        return replace(description, coordinate_names=("mass",), hypotheses=masses)
    with suppress(InputError):  # a patch may yet mend it
        description = replace(description, measurements=reader.measurements)
    if isinstance(reader, WorkspaceReader) and reader.patch_set is not None:
        return _with_patches(description, reader.patch_set)
    return description


def _stated_channels(reader: DatacardReader) -> tuple[ChannelSummary, ...]:
    """What cards say of their channels themselves, without their templates."""

    def stated(value: float | None) -> float | None:
        return None if value == FROM_TEMPLATE else value

    channels = []
    for text in reader.cards:
        card = parse_header(text.text, text.record, blind=reader.options.blind)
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
