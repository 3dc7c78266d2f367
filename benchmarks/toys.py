"""The cost of many toys on the exact route, in single posteriors."""

from functools import partial

import heprefprior as hrp
from benchmarks.common import Figure, best_time
from benchmarks.exact import example, limit_time
from heprefprior._types import METHODS

_TOYS = 10_000


def run() -> list[Figure]:
    model, figures = example(), []
    for method in METHODS:
        single = limit_time(model, method)
        for value in (0.0, model.parameter.reference):
            study = partial(
                hrp.expected, model, method, true_value=value, toys=_TOYS, progress=False
            )
            seconds = best_time(study, 2)
            name = f"{_TOYS:,} toys of 50 bins at σ = {value:g}, in single posteriors, {method}"
            detail = f"{seconds:.2f} s and {1e3 * single:.1f} ms"
            figures.append(Figure(name, seconds / single, at_most=300, detail=detail))
    return figures
