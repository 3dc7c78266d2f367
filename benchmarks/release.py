"""This checkout beside an earlier commit, each in processes of its own, in turns."""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import published
from benchmarks.common import PROJECT, Figure, Unavailable, timed
from benchmarks.startup import COMMANDS, ROUNDS
from heprefprior._types import METHODS

COMMIT = "0028b97"
"""The last one before the sampled route had a compiled kernel and a tempered start."""

_SEEDS = 2
_EXACT_RUNS, _EXACT_ROUNDS = 30, 3
_NO_SLOWER = 1.05
"""For times that should be equal: what the best of several still scatters by."""
_SMALL_CARD = PROJECT / "examples" / "datacard_counting.txt"
_SYSTEMATICS = (100, 1000)


class Versions:
    """Runs the same thing with the earlier package, then with this one."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._roots = folder, (folder / "earlier", PROJECT)
        try:
            command = ["git", "archive", COMMIT, "heprefprior"]
            archive = subprocess.run(command, cwd=PROJECT, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            raise Unavailable(f"it needs git, and a checkout with the commit {COMMIT}") from None
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(self._roots[0], filter="data")

    def _python(self, root: Path, *arguments: str) -> str:
        environment = os.environ | {
            "PYTHONPATH": str(root),
            # Both run from compiled bytecode, as after a pip install.
            "PYTHONPYCACHEPREFIX": str(self.folder / "bytecode"),
            "PYTHONDONTWRITEBYTECODE": "",
        }
        command = [sys.executable, "-P", *arguments]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"the package in {root} failed:\n{done.stderr}")
        return done.stdout

    def warm(
        self, load: dict[str, Any], methods: Sequence[str], runs: int, *, scan: bool = False
    ) -> list[dict[str, tuple[list[float], str]]]:
        """For each version and method, the seconds of each run and any fault."""
        job = {"load": load, "methods": methods, "runs": runs, "scan": scan, "warm_up": _SMALL_CARD}
        timer = str(Path(__file__).with_name("release_timer.py"))
        return [
            json.loads(self._python(root, timer, json.dumps(job | {"root": root}, default=str)))
            for root in self._roots
        ]

    def process(self, *words: str) -> list[float]:
        """Each version's best time for a command. The first round fills the caches."""
        rounds = [
            [
                timed(lambda r=r: self._python(r, "-m", "heprefprior", *words))[0]
                for r in self._roots
            ]
            for _ in range(1 + ROUNDS)
        ]
        return np.min(rounds[1:], axis=0).tolist()


def _both(before: float, now: float) -> str:
    return f"{before:.3g} s at {COMMIT}, {now:.3g} s now"


def published_likelihoods(versions: Versions) -> Iterator[Figure]:
    inputs = {name: vars(published.workspace(name)) for name in published.WORKSPACES}
    inputs |= {name: published.card(name) for name in published.CARDS}
    gains, faults = {method: [] for method in METHODS}, []
    for name, load in inputs.items():
        earlier, present = versions.warm(load, METHODS, _SEEDS)
        for method in METHODS:
            (before, old_fault), (now, fault) = earlier[method], present[method]
            if fault and not fault == old_fault == "refused":
                faults.append(f"{name}, {method}: {fault}")
            if "refused" in (fault, old_fault):
                print(f"  {name}, {method}: left out, as one version or both refuse it")
                continue
            before, now = statistics.mean(before), statistics.mean(now)
            gains[method].append(before / now)
            detail = _both(before, now) + (f"; {old_fault} at {COMMIT}" if old_fault else "")
            yield Figure(f"{name}, {method}: times faster", before / now, detail=detail)
    for method, ratios in gains.items():
        name = f"{method}: times faster over {len(ratios)} likelihoods"
        yield Figure(f"{name}, geometric mean", statistics.geometric_mean(ratios), at_least=3)
        yield Figure(f"{name}, least", min(ratios), at_least=1)
    yield Figure("runs newly refused, or not converged", len(faults), None, 0, "; ".join(faults))


def _method1(versions: Versions, load: dict[str, Any], runs: int, *, scan: bool) -> list[float]:
    """Each version's mean time. That of a run that gave no result would mean nothing."""
    (before, old_fault), (now, fault) = (
        found["method1"] for found in versions.warm(load, ["method1"], runs, scan=scan)
    )
    return [
        np.nan if old_fault == "refused" else statistics.mean(before),
        np.nan if fault else statistics.mean(now),
    ]


def scan_point(versions: Versions) -> Iterator[Figure]:
    before, now = _method1(versions, vars(published.workspace("atlas-1lbb")), 1, scan=True)
    yield Figure("a 1Lbb scan point: times faster", before / now, 5, None, _both(before, now))


def _simulated_workspace(systematics: int) -> dict[str, Any]:
    """A signal and four backgrounds in 20 bins, with systematics of about 10% in all.

    Each systematic changes every sample's normalisation, and one background's shape.
    """
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 20)
    size = 0.1 / np.sqrt(systematics)
    yields = [8 * np.exp(-(((x - 0.6) / 0.15) ** 2)), *(60 * np.exp(-k * x) for k in (1, 2, 3, 4))]
    samples = [{"name": f"s{k}", "data": y.tolist(), "modifiers": []} for k, y in enumerate(yields)]
    samples[0]["modifiers"].append({"name": "mu", "type": "normfactor", "data": None})
    for index in range(systematics):
        for sample in samples:
            change = size * rng.normal()
            data = {"lo": 1 - 0.9 * change, "hi": 1 + change}
            sample["modifiers"].append({"name": f"p{index}", "type": "normsys", "data": data})
        which, change = 1 + index % 4, size * rng.normal() * np.cos(rng.uniform(2, 9) * x)
        low, high = (yields[which] * (1 + side * change) for side in (-0.9, 1))
        data = {"lo_data": low.tolist(), "hi_data": high.tolist()}
        samples[which]["modifiers"].append({"name": f"p{index}", "type": "histosys", "data": data})
    counts = np.random.default_rng(1).poisson(sum(yields[1:]))
    return {
        "channels": [{"name": "simulated", "samples": samples}],
        "observations": [{"name": "simulated", "data": counts.tolist()}],
        "measurements": [{"name": "simulated", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }


def growth(versions: Versions) -> Iterator[Figure]:
    times = []
    for systematics in _SYSTEMATICS:
        path = versions.folder / f"simulated_{systematics}.json"
        path.write_text(json.dumps(_simulated_workspace(systematics)))
        times.append(_method1(versions, {"path": path}, _SEEDS, scan=False))
    few, many = times
    yield Figure(
        "time for {1:,} systematics over {0:,}, simulated, method1".format(*_SYSTEMATICS),
        many[1] / few[1],
        at_most=20,
        detail=f"{many[0] / few[0]:.3g} at {COMMIT}; few: {_both(*few)}; many: {_both(*many)}",
    )


def exact_route(versions: Versions) -> Iterator[Figure]:
    load = {"path": PROJECT / "examples" / "single_top.yaml"}
    rounds = [versions.warm(load, METHODS, _EXACT_RUNS) for _ in range(_EXACT_ROUNDS)]
    times = {
        f"the exact route, 50 bins, {method}": [
            min(min(found[method][0]) for found in version) for version in zip(*rounds, strict=True)
        ]
        for method in METHODS
    }
    times["heprefprior count, as a process"] = versions.process(*COMMANDS["count"].split())
    for name, (before, now) in times.items():
        yield Figure(f"{name}: times slower", now / before, None, _NO_SLOWER, _both(before, now))


def small_card(versions: Versions) -> Iterator[Figure]:
    before, now = versions.process("run", str(_SMALL_CARD))
    name = "a small card, as a process with a warm cache: seconds longer"
    yield Figure(name, now - before, at_most=1, detail=_both(before, now))


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        versions = Versions(Path(folder))
        # Those that need the published likelihoods come last, as they may be skipped.
        for part in (exact_route, small_card, growth, scan_point, published_likelihoods):
            yield from part(versions)
