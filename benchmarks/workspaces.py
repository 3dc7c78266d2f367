"""The sampled route on five published ATLAS likelihoods, against pyhf with NumPyro."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import heprefprior as hrp
from benchmarks import numpyro_peer
from benchmarks.common import SHARED, Figure, Unavailable, timed, work

# Folder: the workspace, its patch and the patch's name, and the least lead that is wanted.
WORKSPACES = {
    "atlas-sbottom-A": ("BkgOnly.json", "patch.sbottom_1300_205_60.json", None, 100),
    "atlas-1lbb": ("BkgOnly.json", "patchset.json", "C1N2_Wh_hbb_750_200", 50),
    "atlas-displaced-leptons": ("SRee_SRmm_Srem_v2.json", None, None, None),
    "atlas-ttz-4l": ("atlas-ttz-4l.json", None, None, None),
    "atlas-ttbar-ljets": ("ttbar_ljets_xsec_inclusive_pruned.json", None, None, None),
}
_SEEDS = 3
# With its usual number of steps, the peer had not finished this one after ten minutes.
_SLOW = {"atlas-ttbar-ljets"}


def _ours(files: tuple[Path, Path | None, str | None], method: str, seed: int) -> hrp.Posterior:
    path, patch, patch_name = files
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hrp.HepRefPriorWarning)
        model = hrp.load(path, patch=patch, patch_name=patch_name)
        return hrp.posterior(model, method, seed=seed, progress=False)


def _summary(seconds: float, limit: float, error: float) -> str:
    return f"{limit:.4f} ± {error / limit:.2%} in {seconds:.2f} s"


def figures(name: str) -> Iterator[Figure]:
    folder = SHARED / "data" / "pyhf" / name
    if not folder.is_dir():
        raise Unavailable(f"the workspace {name} is not in {folder.parent}")
    file, patch, patch_name, lead = WORKSPACES[name]
    files = folder / file, folder / patch if patch else None, patch_name
    seconds, second = timed(lambda: _ours(files, "method2", 0))  # this also does the imports
    converged = [second.diagnostics.converged]
    detail = "method2: " + _summary(seconds, second.upper_limit(), second.ppf_error(0.95))
    ours = {}
    for method in ("flat", "method1"):
        runs = [timed(lambda m=method, s=seed: _ours(files, m, s)) for seed in range(_SEEDS)]
        converged += [posterior.diagnostics.converged for _, posterior in runs]
        ours[method] = [(t, found.upper_limit(), float(found.ppf_error(0.95))) for t, found in runs]
    share = sum(converged) / len(converged)
    yield Figure(f"{name}: share of default runs that converge", share, at_least=1, detail=detail)
    peer = numpyro_peer.nuts(*files, numpyro_peer.SHORT if name in _SLOW else numpyro_peer.USUAL)
    for method, runs in ours.items():
        theirs = peer.seconds, *peer.limits[method]
        yield Figure(
            f"{name}: NumPyro's time × variance over ours, {method}",
            work(*theirs) / (sum(work(*run) for run in runs) / len(runs)),
            at_least=lead,
            detail=f"ours {'; '.join(_summary(*run) for run in runs)}; peer {_summary(*theirs)}",
        )


def run() -> Iterator[Figure]:
    for name in WORKSPACES:
        yield from figures(name)
