"""The exact route: against RooStats, and how its cost grows with bins and counts."""

import statistics
import subprocess
import sys

import numpy as np

import heprefprior as hrp
from benchmarks import roostats
from benchmarks.common import PROJECT, Figure, Unavailable, best_time
from heprefprior._types import METHODS, Method
from heprefprior.model.gamma_bins import gamma_bins

_REPEATS = 30
_SEEDS = 5
_MANY_BINS = 5000


def example() -> hrp.Model:
    """The simulated single top analysis: 50 bins and about 500 events."""
    return hrp.load(PROJECT / "examples" / "single_top.yaml")


def limit_time(model: hrp.Model, method: Method, repeats: int = _REPEATS) -> float:
    """Of the posterior and its limit, warm, in seconds."""
    return best_time(lambda: hrp.posterior(model, method).upper_limit(), repeats)


def enlarged(copies: int = 1, luminosity: float = 1.0) -> hrp.Model:
    """The example's bins several times over, or with more events, and with newly drawn counts."""
    model = example()
    bins = gamma_bins(model)
    rng = np.random.default_rng(0)
    signal, background = (
        hrp.Gamma(np.tile(shape, copies), np.tile(shape / (luminosity * mean), copies))
        for mean, shape in (
            (bins.efficiency, bins.efficiency_shape),
            (bins.background, bins.background_shape),
        )
    )
    efficiency, other = (rng.gamma(prior.shape, 1 / prior.rate) for prior in (signal, background))
    counts = rng.poisson(model.parameter.reference * efficiency + other)
    return hrp.counting(observed=counts, signal=signal, background=background)


def _against_roostats() -> list[Figure]:
    model = example()
    peer = roostats.mcmc(model, range(_SEEDS))
    limit = hrp.posterior(model, "flat").upper_limit()
    about = (
        f"{peer.seconds:.1f} s for {roostats.STEPS:,} steps, with limits of "
        f"{statistics.mean(peer.limits):.2f} ± {statistics.stdev(peer.limits):.2f} "
        f"where the exact one is {limit:.4f}"
    )
    figures = []
    for method in METHODS:
        seconds = limit_time(model, method)
        name = f"MCMCCalculator's time over ours, 50 bins, {method}"
        detail = f"{1e3 * seconds:.1f} ms; {about}"
        figures.append(Figure(name, peer.seconds / seconds, at_least=500, detail=detail))

    prior = hrp.Gamma.from_estimate(1.0, 0.2)
    one = hrp.counting(observed=4, signal=prior, background=prior)
    peer, seconds = roostats.bayesian(one), limit_time(one, "flat")
    detail = (
        f"{1e3 * seconds:.1f} ms for {hrp.posterior(one, 'flat').upper_limit():.5f}; "
        f"{peer.seconds:.2f} s for {peer.limits[0]:.5f}"
    )
    name = "BayesianCalculator's time over ours, one bin, flat"
    return [*figures, Figure(name, peer.seconds / seconds, detail=detail)]


def _growth() -> list[Figure]:
    models = {
        "50 bins": enlarged(),
        "500 bins": enlarged(copies=10),
        "5,000 bins": enlarged(copies=100),
        "1,000 times the counts": enlarged(luminosity=1000),
    }
    comparisons = (
        ("500 bins", "50 bins", 12),
        ("5,000 bins", "500 bins", 12),
        ("1,000 times the counts", "50 bins", 10),
    )
    figures = []
    for method in METHODS:
        times = {name: limit_time(model, method, 7) for name, model in models.items()}
        for large, small, most in comparisons:
            detail = f"{1e3 * times[large]:.1f} ms and {1e3 * times[small]:.1f} ms"
            name = f"time for {large} over {small}, {method}"
            figures.append(Figure(name, times[large] / times[small], at_most=most, detail=detail))
    return figures


def _memory() -> Figure:
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.exact"], cwd=PROJECT, capture_output=True, check=True
    )
    name = f"peak memory of a process that solves {_MANY_BINS:,} bins by all methods, in GB"
    return Figure(name, int(done.stdout) / 1e9, at_most=1)


def run() -> list[Figure]:
    # Memory comes first: a new process inherits the peak of its parent, which ROOT would raise.
    figures = [_memory(), *_growth()]
    try:
        return figures + _against_roostats()
    except Unavailable as reason:
        print(f"  skipped: {reason}")
        return figures


if __name__ == "__main__":
    import resource

    large = enlarged(copies=_MANY_BINS // 50)
    for each in METHODS:
        hrp.posterior(large, each).upper_limit()
    unit = 1 if sys.platform == "darwin" else 1024
    print(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
