"""Filling templates from ntuples, against a hand-written uproot and boost-histogram loop."""

import resource
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import boost_histogram as bh
import numpy as np
import uproot

import heprefprior as hrp
from benchmarks.common import Figure, timed

MANY, FEW = 20_000_000, 2_000_000
BASKET = 100_000
ROUNDS = 5
BINS, LOW, HIGH = 50, 100.0, 200.0
# The peer gets whichever is its fastest; "100 MB" is uproot's default.
STEPS = (100_000, 1_000_000, "100 MB")


def write_events(path: Path, size: int) -> None:
    """A compressed TTree of simulated events, with a branch that neither side needs."""
    rng = np.random.default_rng(0)
    types = dict.fromkeys(("mass", "pt", "eta", "phi", "weight"), np.float32) | {"jets": np.int32}
    with uproot.recreate(path) as file:
        tree = file.mktree("Events", types)
        for _ in range(size // BASKET):
            columns = {
                "mass": rng.uniform(LOW, HIGH - 0.01, BASKET),
                "pt": rng.exponential(50, BASKET),
                "eta": rng.normal(0, 1.5, BASKET),
                "phi": np.zeros(BASKET),
                "weight": rng.normal(1, 0.3, BASKET),
                "jets": rng.poisson(3, BASKET),
            }
            tree.extend({name: columns[name].astype(kind) for name, kind in types.items()})


def ours(path: Path) -> np.ndarray:
    model = hrp.read_ntuples(
        signal=path,
        tree="Events",
        variable="mass",
        selection="pt > 25 && abs(eta) < 2.5 && jets >= 2",
        weight="weight",
        bins={"count": BINS, "range": (LOW, HIGH)},
        blind=True,
        progress=False,
    )
    sample = model.channels[0].samples[0]
    return np.array([sample.yields, sample.variances])


def by_hand(path: Path, step: int | str) -> np.ndarray:
    histogram = bh.Histogram(bh.axis.Regular(BINS, LOW, HIGH), storage=bh.storage.Weight())
    with uproot.open(path) as file:
        branches = ["mass", "pt", "eta", "jets", "weight"]
        for events in file["Events"].iterate(branches, step_size=step, library="np"):
            passed = (events["pt"] > 25) & (abs(events["eta"]) < 2.5) & (events["jets"] >= 2)
            histogram.fill(events["mass"][passed], weight=events["weight"][passed])
    return np.array([histogram.values(), histogram.variances()])


def _peak_after_filling(path: Path) -> float:
    ours(path)
    # On Linux, ru_maxrss starts at the peak of the parent; the kernel's own record does not.
    status = Path("/proc/self/status")
    if status.exists():
        return float(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def peak_memory(path: Path) -> float:
    """Of a new process that fills from this file, in MiB."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_peak_after_filling, path).result()


def run() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        many, few = Path(folder, "many.root"), Path(folder, "few.root")
        write_events(many, MANY)
        write_events(few, FEW)
        # The two must agree, but for single events on an edge, which may fall either way.
        np.testing.assert_allclose(ours(few), by_hand(few, STEPS[0]), rtol=1e-4)
        runs: dict[object, Callable[[], object]] = {"ours": lambda: ours(many)}
        runs |= {step: lambda step=step: by_hand(many, step) for step in STEPS}
        # They take turns, so that a change in the machine's load meets all alike.
        rounds = [{name: timed(work)[0] for name, work in runs.items()} for _ in range(ROUNDS)]
        large, small = peak_memory(many), peak_memory(few)
    seconds = {name: min(times[name] for times in rounds) for name in runs}
    own = seconds.pop("ours")
    step = min(seconds, key=seconds.__getitem__)
    return [
        Figure(
            "time to fill from 20 million events / a hand-written loop",
            own / seconds[step],
            at_most=1.2,
            detail=f"{own:.2f} s against {seconds[step]:.2f} s, with step_size={step!r}",
        ),
        Figure(
            "peak memory for 20 million events / for 2 million",
            large / small,
            at_most=1.3,
            detail=f"{large:.0f} MiB against {small:.0f} MiB",
        ),
    ]
