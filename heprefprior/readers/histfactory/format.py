"""Workspaces and their patches as entries of the registry of formats."""

from contextlib import suppress
from functools import cached_property

from heprefprior._files import InputFile
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.readers.histfactory.hs3 import analyses, hs3_model
from heprefprior.readers.histfactory.patches import PatchFile, read_patches
from heprefprior.readers.histfactory.rooworkspace import exported, workspace_keys
from heprefprior.readers.histfactory.schema import Json, check_workspace
from heprefprior.readers.histfactory.workspace import Workspace, workspace_model
from heprefprior.readers.io.located import located
from heprefprior.readers.io.root_file import RootFile, is_url
from heprefprior.readers.options import several
from heprefprior.readers.reader import Content, Reader, Resemblance


class WorkspaceReader(Reader):
    format = "workspace"
    description = "a pyhf workspace"
    takes = ("patch", "patch_name", "measurement", "poi", "parameter", "scaling", "signed")

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        keys = set(content.document) if isinstance(content.document, dict) else set()
        if keys & {"channels", "observations", "measurements"}:
            return Resemblance.SLIGHT
        return Resemblance.NONE

    @cached_property
    def workspace(self) -> Workspace:
        assert self.content.record is not None
        return Workspace(self.content.document, (self.content.record,))

    @cached_property
    def patches(self) -> list[PatchFile]:
        paths = self.options.patch
        return [] if paths is None else [read_patches(path) for path in several(paths)]

    @property
    def patch_set(self) -> PatchFile | None:
        return next((file for file in self.patches if file.labels), None)

    @property
    def measurements(self) -> tuple[str, ...]:
        check_workspace(self.workspace.document)
        return tuple(entry["name"] for entry in self.workspace.document["measurements"])

    def model(self, *, mass: str | None = None, patch_name: str | None = None) -> Model:
        return workspace_model(
            self.workspace,
            self.patches,
            patch_name=patch_name or self.options.patch_name,
            measurement=self.options.measurement,
            pois=self.options.pois(),
            signals=self.options.signals(),
            hides=self.options.hides,
        )

    def missing_signal(self, model: Model) -> str:
        return (
            f"no sample has the parameter of interest, {model.parameter.name!r}. Add one with "
            "patch (--patch)"
        )


class XmlReader(WorkspaceReader):
    format = "xml"
    description = "a HistFactory configuration"

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        return Resemblance.CLEAR if content.text.lstrip().startswith("<") else Resemblance.NONE

    @cached_property
    def workspace(self) -> Workspace:
        from heprefprior.readers.histfactory.xml import read_xml

        assert self.content.record is not None
        return read_xml(self.content.text, self.content.record, self.options.hides)


class Hs3Reader(Reader):
    format = "hs3"
    description = "an HS3 document"
    takes = ("measurement", "poi", "parameter", "scaling", "signed")

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        found = isinstance(content.document, dict) and "distributions" in content.document
        return Resemblance.CLEAR if found else Resemblance.NONE

    @cached_property
    def _document(self) -> tuple[Json, InputFile]:
        assert self.content.record is not None
        return self.content.document, self.content.record

    @property
    def measurements(self) -> tuple[str, ...]:
        document = self._document[0]
        with located(self.content.name):
            return tuple(analyses(document))

    def model(self, *, mass: str | None = None, patch_name: str | None = None) -> Model:
        options = self.options
        return hs3_model(
            *self._document,
            measurement=options.measurement,
            pois=options.pois(),
            signals=options.signals(),
            hides=options.hides,
        )


class RooWorkspaceReader(Hs3Reader):
    format = "rooworkspace"
    description = "a ROOT file with a RooWorkspace"

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        if content.record is None and not is_url(content.name):
            with suppress(InputError), RootFile(content.name) as file:
                if workspace_keys(file):
                    return Resemblance.CLEAR
        return Resemblance.NONE

    @cached_property
    def _document(self) -> tuple[Json, InputFile]:
        with RootFile(self.content.name) as file:
            return exported(file.name, workspace_keys(file)), file.record


class PatchReader(Reader):
    format = "patch"
    description = "a JSON patch"

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        return Resemblance.CLEAR if isinstance(content.document, list) else Resemblance.NONE

    def refusal(self) -> str:
        return ". Give the background-only workspace as the input, and this file as patch (--patch)"


class PatchSetReader(PatchReader):
    format = "patch set"
    description = "a patch set"

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        found = isinstance(content.document, dict) and "patches" in content.document
        return Resemblance.CLEAR if found else Resemblance.NONE
