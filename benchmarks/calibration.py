"""Whether the sampled route's reported error is its true one, over many seeds."""

import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

import heprefprior as hrp
from benchmarks.common import Figure
from benchmarks.systematics import example
from heprefprior._types import METHODS
from heprefprior.engines.api import solve
from heprefprior.engines.options import Options

_SEEDS = 50
_LONG_RUN = Options(precision=0.0004, seed=_SEEDS, max_seconds=3600, progress=False)

_CARD = """\
bin a b
observation 30 16
bin a a b b
process signal background signal background
process 0 1 0 1
rate 2 25 6 4
lumi lnN 1.2 1.2 1.2 1.2
norm lnN - 1.25 - 1.1
"""
# By Gauss–Hermite quadrature and, for Method 2, a sum over all counts; with the rounding error.
_CARD_LIMITS = {"method1": (3.7158, 5e-5), "method2": (3.6963, 5e-5), "flat": (3.9593, 5e-5)}


def _study(
    name: str, model: hrp.Model, truth: Mapping[str, tuple[float, float]]
) -> Iterator[Figure]:
    runs = [solve(model, METHODS, Options(seed=seed, progress=False)) for seed in range(_SEEDS)]
    for method in METHODS:
        limits = np.array([run[method].upper_limit() for run in runs])
        reported = np.sqrt(np.mean([run[method].ppf_error(0.95) ** 2 for run in runs]))
        scatter, (limit, error) = limits.std(ddof=1), truth[method]
        title = f"{name}, {method}:"
        yield Figure(f"{title} scatter over reported error", scatter / reported, 0.7, 1.4)
        combined = np.hypot(scatter / np.sqrt(_SEEDS), error)
        detail = f"mean {limits.mean():.4f}, truth {limit:.4f}, ± {combined:.4f}"
        yield Figure(f"{title} bias in errors", (limits.mean() - limit) / combined, -3, 3, detail)


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        (card := Path(folder) / "card.txt").write_text(_CARD)
        yield from _study("two bins, against quadrature", hrp.load(card), _CARD_LIMITS)
    model = example()
    long = solve(model, METHODS, _LONG_RUN)
    truth = {m: (found.upper_limit(), float(found.ppf_error(0.95))) for m, found in long.items()}
    yield from _study("single top, against a long run", model, truth)
