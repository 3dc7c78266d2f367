"""A thousand generated models against plain quadrature: is a converged number a right number?"""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

import heprefprior as hrp
from benchmarks.common import Figure
from heprefprior._types import METHODS
from tests.engines.sampled.generator import generate
from tests.engines.sampled.quadrature import references
from tests.engines.sampled.verdicts import WORST_PULL, Verdict, verdicts

_MODELS = 1000
_LISTED = 10


def _seeds(seeds: list[int]) -> str:
    more = f" and {len(seeds) - _LISTED} more" if len(seeds) > _LISTED else ""
    return f"seeds {', '.join(map(str, seeds[:_LISTED]))}{more}" if seeds else ""


def figures(found: Mapping[int, Mapping[str, Verdict]]) -> Iterator[Figure]:
    """From the verdicts by seed and method."""
    for method in METHODS:
        own = {seed: each[method] for seed, each in found.items() if method in each}
        seeds = defaultdict(list)
        for seed, verdict in own.items():
            seeds[verdict.outcome].append(seed)
        converged = sorted(seeds["converged"], key=lambda seed: -own[seed].worst)
        yield Figure(f"{method}: models converged and checked, of {len(own)}", len(converged), 1)
        if not converged:
            continue
        worst = ", ".join(f"{seed} ({own[seed].worst:.1f})" for seed in converged[:_LISTED])
        yield Figure(
            f"{method}: worst pull", own[converged[0]].worst, None, WORST_PULL, f"seeds {worst}"
        )
        squares = np.array([own[seed].pulls for seed in converged]) ** 2
        detail = "by quantile: " + ", ".join(f"{rms:.2f}" for rms in np.sqrt(squares.mean(axis=0)))
        yield Figure(f"{method}: rms of the pulls", np.sqrt(squares.mean()), 0.7, 1.3, detail)
        answered = len(own) - len(seeds["refused"]) - len(seeds["wrongly refused"])
        failed = seeds["not converged"]
        share = len(failed) / answered
        yield Figure(f"{method}: share not converged", share, None, 0.01, _seeds(failed))
        for outcome in ("refused", "wrongly refused", "wrongly answered", "unchecked"):
            most = 0 if outcome.startswith("wrongly") else None
            listed = seeds[outcome]
            yield Figure(f"{method}: {outcome}", len(listed), None, most, _seeds(listed))


def run() -> Iterator[Figure]:
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hrp.HepRefPriorWarning)
        for seed in range(_MODELS):
            model = generate(seed).model
            found[seed] = verdicts(model, references(model), seed=seed)
    yield from figures(found)
