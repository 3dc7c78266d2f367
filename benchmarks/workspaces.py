"""The sampled route on five published ATLAS likelihoods, against NumPyro and NextStat.

`python -m benchmarks.workspaces NAME` runs one of them. There, `--patience 4` gives each peer four
times as long to finish.
"""

import math
import sys
import warnings
from collections.abc import Iterable, Iterator

import heprefprior as hrp
from benchmarks import nextstat_peer, numpyro_peer, peers, published
from benchmarks.common import Figure, timed, work

_SEEDS = 3
_LEAD = 200
_AGREEMENT = 4
"""In errors. Those of a peer are from batch means of one short run."""
_PEERS = {"NumPyro": numpyro_peer.nuts, "NextStat": nextstat_peer.nuts}
_USUAL = (500, 2000)
# The steps of each peer, and the seconds that it may take.
_RUNS = {
    "atlas-sbottom-A": {"NumPyro": (_USUAL, 25), "NextStat": (_USUAL, 20)},
    "atlas-1lbb": {"NumPyro": (_USUAL, 60), "NextStat": ((200, 400), 100)},
    "atlas-displaced-leptons": {"NumPyro": (_USUAL, 15), "NextStat": (_USUAL, 5)},
    "atlas-ttz-4l": {"NumPyro": (_USUAL, 35), "NextStat": ((300, 1000), 60)},
    "atlas-ttbar-ljets": {"NumPyro": ((100, 100), 275), "NextStat": ((100, 100), 275)},
}


def _ours(workspace: published.Workspace, method: str, seed: int) -> hrp.Posterior:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hrp.HepRefPriorWarning)
        return hrp.posterior(hrp.load(**vars(workspace)), method, seed=seed, progress=False)


def _summary(seconds: float, limit: float, error: float) -> str:
    return f"{limit:.4f} ± {error / limit:.2%} in {seconds:.2f} s"


def _agreement(name: str, peer: str, run: peers.Run) -> Iterator[Figure]:
    for method, (limit, error) in run.limits.items():
        truth, uncertainty = published.reference_limit(name, method)
        yield Figure(
            f"{name}: {peer}'s limit less that of a long run, in errors, {method}",
            (limit - truth) / math.hypot(error, uncertainty),
            -_AGREEMENT,
            _AGREEMENT,
            _summary(run.seconds, limit, error),
        )


def figures(name: str, patience: float) -> Iterator[Figure]:
    workspace = published.workspace(name)
    seconds, second = timed(lambda: _ours(workspace, "method2", 0))  # this also does the imports
    converged = [second.diagnostics.converged]
    detail = "method2: " + _summary(seconds, second.upper_limit(), second.ppf_error(0.95))
    ours = {}
    for method in ("flat", "method1"):
        runs = [timed(lambda m=method, s=seed: _ours(workspace, m, s)) for seed in range(_SEEDS)]
        converged += [posterior.diagnostics.converged for _, posterior in runs]
        ours[method] = [(t, found.upper_limit(), float(found.ppf_error(0.95))) for t, found in runs]
    share = sum(converged) / len(converged)
    yield Figure(f"{name}: share of default runs that converge", share, at_least=1, detail=detail)
    finished, late = {}, []
    for peer, (steps, allowed) in _RUNS[name].items():
        if run := peers.within(patience * allowed, _PEERS[peer], workspace, steps):
            finished[peer] = run
            yield from _agreement(name, peer, run)
        else:
            late.append(f"{peer} was stopped after {patience * allowed:g} s")
    yield Figure(f"{name}: peers that finish", len(finished), at_least=1, detail="; ".join(late))
    for method, runs in ours.items() if finished else ():
        own = sum(work(*run) for run in runs) / len(runs)
        leads = {peer: work(r.seconds, *r.limits[method]) / own for peer, r in finished.items()}
        each = ", ".join(f"{peer} {lead:.0f}" for peer, lead in leads.items())
        yield Figure(
            f"{name}: the faster peer's time × variance over ours, {method}",
            min(leads.values()),
            at_least=_LEAD,
            detail=f"{each}; ours {'; '.join(_summary(*run) for run in runs)}",
        )


def run(names: Iterable[str] = published.WORKSPACES, patience: float = 1) -> Iterator[Figure]:
    for name in names:
        yield from figures(name, patience)


if __name__ == "__main__":
    sys.exit(published.main("workspaces", run))
