"""The published likelihoods that benchmarks run on. docs/public-data.md lists them."""

import argparse
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jsonpatch
import pyhf

from benchmarks.common import PROJECT, Figure, Unavailable, report
from tests import public_data

# Folder: the workspace, its patch and the patch's name.
WORKSPACES = {
    "atlas-sbottom-A": ("BkgOnly.json", "patch.sbottom_1300_205_60.json", None),
    "atlas-1lbb": ("BkgOnly.json", "patchset.json", "C1N2_Wh_hbb_750_200"),
    "atlas-displaced-leptons": ("SRee_SRmm_Srem_v2.json", None, None),
    "atlas-ttz-4l": ("atlas-ttz-4l.json", None, None),
    "atlas-ttbar-ljets": ("ttbar_ljets_xsec_inclusive_pruned.json", None, None),
}
# The three analyses with the most bins × parameters. Folder: the card and the mass.
CARDS = {
    "cms-hww-2011-shape": ("comb_hww.txt", None),
    "cms-mssm-htautau-13tev": ("template-analysis_shapeInterp.txt", 200),
    "agc-ttbar": ("templ_datacard_largeYields.txt", None),
}


@dataclass(frozen=True)
class Workspace:
    """The arguments of `load`."""

    path: Path
    patch: Path | None
    patch_name: str | None

    def patched(self) -> dict[str, Any]:
        specification = json.loads(self.path.read_text())
        if self.patch is None:
            return specification
        patch = json.loads(self.patch.read_text())
        if self.patch_name:
            return dict(pyhf.PatchSet(patch).apply(specification, self.patch_name))
        return jsonpatch.apply_patch(specification, patch)


def find(name: str) -> Path:
    """A public input by its path in docs/public-data.md. Without it, the benchmark is skipped."""
    try:
        return public_data.find(name)
    except public_data.AbsentInput as reason:
        raise Unavailable(str(reason)) from None


def workspace(name: str) -> Workspace:
    file, patch, patch_name = WORKSPACES[name]
    path = find(f"pyhf/{name}/{file}")
    return Workspace(path, find(f"pyhf/{name}/{patch}") if patch else None, patch_name)


def card(name: str) -> dict[str, Any]:
    """The arguments of `load`."""
    file, mass = CARDS[name]
    return {"path": find(f"datacards/{name}/{file}"), "mass": mass}


def reference_limit(name: str, method: str) -> tuple[float, float]:
    """A workspace's 95% limit from a long run, and its error."""
    cases = json.loads((PROJECT / "tests/engines/sampled/workspaces.json").read_text())
    limit, error = next(case for case in cases if name in case["workspace"])[method]["0.95"]
    return limit, error


def main(benchmark: str, run: Callable[..., Iterable[Figure]]) -> int:
    """The command line of a benchmark that compares with slow peers on chosen workspaces."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{benchmark}")
    parser.add_argument("names", nargs="+", choices=WORKSPACES)
    parser.add_argument("--patience", type=float, default=1)
    return 0 if report(lambda: run(**vars(parser.parse_args()))) else 1
