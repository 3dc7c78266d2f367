"""What all benchmarks share: a measured ratio, its target, and timing."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

T = TypeVar("T")

PROJECT = Path(__file__).parent.parent


class Unavailable(Exception):
    """A peer or an input that this benchmark needs is absent, so it is skipped."""


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""
    """The raw measurements behind the value."""

    @property
    def met(self) -> bool:
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )


def scatter_figure(name: str, ratios: np.ndarray) -> Figure:
    """Of several ratios of the scatter over seeds to the reported error, the furthest from 1."""
    worst = ratios[np.argmax(np.abs(np.log(ratios)))]
    detail = f"from {ratios.min():.2f} to {ratios.max():.2f}"
    return Figure(f"{name}: scatter over reported error", worst, 0.7, 1.4, detail)


def describe(figure: Figure) -> str:
    ends = (("≥", figure.at_least), ("≤", figure.at_most))
    target = ", ".join(f"{sign} {end:g}" for sign, end in ends if end is not None)
    verdict = f"  [target {target}: {'met' if figure.met else 'MISSED'}]" if target else ""
    detail = f"\n      {figure.detail}" if figure.detail else ""
    return f"  {figure.name}: {figure.value:.4g}{verdict}{detail}"


def report(run: Callable[[], Iterable[Figure]]) -> bool:
    """Print each figure as it comes. Returns whether all met their targets."""
    met = True
    try:
        for figure in run():
            print(describe(figure), flush=True)
            met &= figure.met
    except Unavailable as reason:
        print(f"  skipped: {reason}")
    return met


def timed(work: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of several runs, in seconds."""
    return min(timed(work)[0] for _ in range(repeats))


def work(seconds: float, limit: float, error: float) -> float:
    """Time × relative variance, which does not depend on how long a sampler was run."""
    return seconds * (error / limit) ** 2
