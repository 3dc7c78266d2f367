"""The sampled route on the example with systematics, against RooStats' MCMCCalculator."""

import statistics
from collections.abc import Iterator

import heprefprior as hrp
from benchmarks import roostats
from benchmarks.common import PROJECT, Figure, timed, work

_SEEDS = 12


def example() -> hrp.Model:
    return hrp.load(PROJECT / "examples" / "single_top_systematics.yaml")


def _runs(model: hrp.Model, method: str) -> tuple[float, float, float]:
    """The mean time, limit and reported error."""
    runs = [timed(lambda s=s: hrp.posterior(model, method, seed=s)) for s in range(_SEEDS)]
    rows = [(t, found.upper_limit(), float(found.ppf_error(0.95))) for t, found in runs]
    seconds, limit, error = map(statistics.mean, zip(*rows, strict=True))
    return seconds, limit, error


def run() -> Iterator[Figure]:
    model = example()
    hrp.posterior(model, "method2", precision=0.05)  # does the imports
    first, second = _runs(model, "method1"), _runs(model, "method2")
    detail = f"{second[0]:.2f} s and {first[0]:.2f} s, means of {_SEEDS} seeds"
    yield Figure("Method 2's time over Method 1's", second[0] / first[0], at_most=5, detail=detail)
    peer = roostats.mcmc(model, range(_SEEDS))
    theirs = peer.seconds, statistics.mean(peer.limits), statistics.stdev(peer.limits)
    yield Figure(
        "MCMCCalculator's time × variance for a flat prior, over ours for Method 1",
        work(*theirs) / work(*first),
        at_least=50,
        detail="; ".join(
            f"{who} {limit:.3f} ± {error / limit:.2%} in {seconds:.2f} s"
            for who, (seconds, limit, error) in (("peer", theirs), ("ours", first))
        ),
    )
