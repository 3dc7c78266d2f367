"""The cost of post-fit results and of evidence, and our ranking against cabinetry's.

The ratios are of CPU time, which other work on the machine changes little. cabinetry needs hours
for a ranking, so it is stopped once it has used `--patience` times what our target allows it, and
the ratio is then a lower bound. `python -m benchmarks.ranking NAME` runs one workspace.
"""

import logging
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

import heprefprior as hrp
from benchmarks import published
from benchmarks.common import Figure, Unavailable, timed

NAMES = ("atlas-ttz-4l", "atlas-1lbb")
_SEEDS = 3
_LEAD = 50
_MOST_POSTERIORS = {"postfit": 2, "evidence": 3}


@dataclass(frozen=True)
class Cost:
    cpu: float
    wall: float

    def __str__(self) -> str:
        return f"{self.cpu:.2f} s of CPU in {self.wall:.2f} s"


def _cost(work: Callable[[], object]) -> Cost:
    start = time.process_time()
    wall = timed(work)[0]
    return Cost(time.process_time() - start, wall)


def _ours(workspace: published.Workspace, function: str, seed: int) -> Cost:
    """Of a run with the default options, on a model that has just been read."""
    with warnings.catch_warnings(action="ignore", category=hrp.HepRefPriorWarning):
        model = hrp.load(**vars(workspace))
        return _cost(partial(getattr(hrp, function), model, seed=seed, progress=False))


def _mean_cost(workspace: published.Workspace, function: str) -> Cost:
    _ours(workspace, function, _SEEDS)  # this does the imports and any compilation
    costs = [_ours(workspace, function, seed) for seed in range(_SEEDS)]
    return Cost(sum(c.cpu for c in costs) / _SEEDS, sum(c.wall for c in costs) / _SEEDS)


class _OutOfTime(Exception):
    pass


class _FitCounter(logging.Handler):
    """Notes the CPU time at the end of each fit, and ends the ranking when there is none left."""

    def __init__(self, allowed: float) -> None:
        super().__init__()
        self.allowed = allowed
        self.ends: list[float] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith("-2 log(L)"):
            self.ends.append(time.process_time())
            if self.ends[-1] - self.ends[0] > self.allowed:
                raise _OutOfTime


def _cabinetry(workspace: published.Workspace, allowed: float) -> tuple[float, float, int, int]:
    """The CPU and wall time of its refits, how many it made, and how many the ranking needs.

    The first fit is left out, because JAX compiles during it.
    """
    import cabinetry
    import pyhf

    pyhf.set_backend("jax")
    model, data = cabinetry.model_utils.model_and_data(workspace.patched())
    counter, logger = _FitCounter(allowed), logging.getLogger("cabinetry.fit")
    logger.addHandler(counter)
    logger.setLevel(logging.DEBUG)
    fit = cabinetry.fit.fit(model, data)

    def rank() -> None:
        with suppress(_OutOfTime):
            cabinetry.fit.ranking(model, data, fit_results=fit)

    cost = _cost(rank)
    widths = [cabinetry.model_utils.prefit_uncertainties(model), fit.uncertainty]
    needed = 2 * (sum(int((width > 0).sum()) for width in widths) - 1)
    return cost.cpu, cost.wall, len(counter.ends) - 1, needed


def figures(name: str, patience: float) -> Iterator[Figure]:
    workspace = published.workspace(name)
    ours = {one: _mean_cost(workspace, one) for one in ("posterior", *_MOST_POSTERIORS)}
    for function, most in _MOST_POSTERIORS.items():
        yield Figure(
            f"{name}: {function} over posterior",
            ours[function].cpu / ours["posterior"].cpu,
            at_most=most,
            detail=f"{ours[function]}, against {ours['posterior']}",
        )
    if not (find_spec("cabinetry") and find_spec("jax")):
        raise Unavailable("cabinetry or JAX is not installed")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        allowed = patience * _LEAD * ours["postfit"].cpu
        cpu, wall, made, needed = pool.apply(_cabinetry, (workspace, allowed))
    detail = f"{Cost(cpu, wall)} for {made} of its {needed} refits"
    if stopped := made < needed:
        detail += (
            f"; at that pace, the ratio would be {cpu * needed / made / ours['postfit'].cpu:.0f}"
        )
    yield Figure(
        f"{name}: cabinetry's ranking over postfit{', at least' * stopped}",
        cpu / ours["postfit"].cpu,
        at_least=_LEAD,
        detail=detail,
    )


def run(names: Iterable[str] = NAMES, patience: float = 1) -> Iterator[Figure]:
    for name in names:
        yield from figures(name, patience)


if __name__ == "__main__":
    sys.exit(published.main("ranking", run))
