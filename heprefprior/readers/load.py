"""One entry for every kind of input."""

import os

from heprefprior._notes import report
from heprefprior.model.binned import Model
from heprefprior.model.build import check_expectations
from heprefprior.readers.histfactory.patches import read_patches
from heprefprior.readers.histfactory.schema import parse_json
from heprefprior.readers.histfactory.workspace import Workspace, workspace_model
from heprefprior.readers.text import read_text


def load(
    path: str | os.PathLike[str],
    *,
    patch: str | os.PathLike[str] | None = None,
    patch_name: str | None = None,
    measurement: str | None = None,
) -> Model:
    """Read a pyhf workspace."""
    text, record = read_text(path)
    workspace = Workspace(parse_json(text, str(path)), (record,))
    patches = [] if patch is None else [read_patches(patch)]
    model = workspace_model(workspace, patches, patch_name=patch_name, measurement=measurement)
    check_expectations(model)
    report(model.warnings)
    return model
