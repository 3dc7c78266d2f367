"""Whether the errors of post-fit results and of the evidence are their scatter over many seeds."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import heprefprior as hrp
from benchmarks.common import Figure, scatter_figure
from tests.studies.grid_fit import CARD
from tests.studies.test_postfit import COUNTS, gamma_model

_SEEDS = 50


def _of_fit(fit: hrp.PostFit) -> dict[str, tuple[object, object]]:
    upper = np.triu_indices(len(fit.names), 1)
    yields = [fit.total, *fit.samples.values()]
    found = {
        "yields": ([y.mean for y in yields], [y.mean_error for y in yields]),
        "their standard deviations": ([y.std for y in yields], [y.std_error for y in yields]),
        "p-value": (fit.p_value, fit.p_value_error),
        "correlations": (fit.correlation[upper], fit.correlation_error[upper]),
    }
    for title, estimates in (("impacts", fit.impacts), ("shares", fit.breakdown)):
        ordered = [estimates[name] for name in sorted(estimates)]
        found[title] = [e.value for e in ordered], [e.error for e in ordered]
    return found


def _of_evidence(found: hrp.Evidence) -> dict[str, tuple[object, object]]:
    return {
        "ln B": (found.log_bayes_factor, found.log_bayes_factor_error),
        "significance": (found.significance, found.significance_error),
    }


def _figures(name: str, runs: list[dict[str, tuple[object, object]]]) -> Iterator[Figure]:
    for title in runs[0]:
        values, errors = np.reshape([run[title] for run in runs], (len(runs), 2, -1)).swapaxes(0, 1)
        reported = np.sqrt((errors**2).mean(axis=0))
        ratios = values.std(axis=0, ddof=1)[reported > 0] / reported[reported > 0]
        yield scatter_figure(f"{name}, {title}", ratios)


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "card.txt").write_text(CARD.format(*COUNTS))
        card = hrp.load(path)
    options = [{"seed": seed, "progress": False} for seed in range(_SEEDS)]
    for name, model, method in (
        ("sampled, Method 1", card, "method1"),
        ("sampled, Method 2", card, "method2"),
        ("exact, Method 1", gamma_model(), "method1"),
    ):
        yield from _figures(name, [_of_fit(hrp.postfit(model, method, **o)) for o in options])
    yield from _figures("sampled", [_of_evidence(hrp.evidence(card, **o)) for o in options])
