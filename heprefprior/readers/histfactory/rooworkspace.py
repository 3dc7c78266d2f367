"""A RooWorkspace in a ROOT file, which ROOT itself turns into an HS3 document."""

import importlib
import re
import warnings
from typing import Any

from heprefprior._checks import listed
from heprefprior.errors import InputError
from heprefprior.readers.histfactory.schema import Json, parse_json
from heprefprior.readers.io.archives import unpacked
from heprefprior.readers.io.root_file import RootFile

_COMBINED = "combined"  # what HistFactory calls the workspace of all channels
_SHOWN_CHARACTERS = 200
_POSITIONAL = re.compile(r"@(\d+)|\bx\[(\d+)\]")


def workspace_keys(file: RootFile) -> list[str]:
    return [key for key, kind in file.classes.items() if kind == "RooWorkspace"]


def exported(name: str, keys: list[str]) -> Json:
    """The HS3 document of the workspace in the file `name`, which has workspaces at `keys`."""
    key = _COMBINED if _COMBINED in keys else keys[0]
    command = (
        f'root -l -q -e \'RooJSONFactoryWSTool(*TFile::Open("{name}")'
        f'->Get<RooWorkspace>("{key}")).exportJSON("workspace.json")\''
    )
    if len(keys) > 1 and key != _COMBINED:
        raise InputError(f"{name} has the workspaces {listed(keys)}. Export one, as in: {command}")
    try:
        with warnings.catch_warnings(action="ignore"):  # about ROOT's own installation
            root: Any = importlib.import_module("ROOT")
    except ImportError as error:
        raise InputError(
            f"{name} holds a RooWorkspace, which only ROOT can read, and PyROOT cannot be "
            f"imported ({error}). Export it to HS3 where ROOT 6.30 or later is installed, and "
            f"give workspace.json as the input: {command}"
        ) from error
    try:
        with root.TDirectory.TContext(), _opened(root, name) as file:
            workspace = file.Get(key)
            root.SetOwnership(workspace, True)
            _keep_formulas_whole(root, workspace)
            text = str(root.RooJSONFactoryWSTool(workspace).exportJSONtoString())
    except Exception as error:  # PyROOT passes on whatever C++ throws
        cause = " ".join(str(error).split())[-_SHOWN_CHARACTERS:]
        raise InputError(
            f"{name}: ROOT cannot export the workspace {key!r} to HS3 ({cause}). If it was made "
            "from HistFactory XML, give the top-level XML file instead"
        ) from error
    return parse_json(text, name)


def _opened(root: Any, name: str) -> Any:
    content = unpacked(name)
    if content is None:
        return root.TFile.Open(name)
    return root.TMemFile("unpacked", content, len(content))


def _keep_formulas_whole(root: Any, workspace: Any) -> None:
    """ROOT's export cuts a formula at each "*" outside brackets: 1-a*b becomes (1-a)*b."""
    for formula in list(workspace.allFunctions()):
        if not formula.InheritsFrom("RooFormulaVar"):
            continue
        arguments = root.RooArgList(formula.dependents())
        text = _with_names(str(formula.expression()), [a.GetName() for a in arguments])
        whole = root.RooFormulaVar(formula.GetName(), "", f"({text})+0", arguments)
        root.SetOwnership(whole, False)  # it must outlive the products that it now serves
        for client in list(formula.clients()):
            client.redirectServers(root.RooArgSet(whole))


def _with_names(expression: str, names: list[str]) -> str:
    return _POSITIONAL.sub(lambda found: names[int(found[1] or found[2])], expression)
