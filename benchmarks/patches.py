"""What a scan costs before its first point starts, for a simulated workspace with many patches."""

import json
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import heprefprior as hrp
from benchmarks.common import Figure, best_time

CHANNELS, SAMPLES, BINS, SYSTEMATICS = 8, 8, 3, 120
SIGNAL_SYSTEMATICS = 10
FEW, MANY = 10, 100


class _Started(Exception):
    """Its argument is the memory that is held at that moment, in MB, if it is being traced."""


class _StopAtFirstPoint(Executor):
    def submit(self, *task: Any, **options: Any) -> Future[Any]:
        raise _Started(_held())


def _held() -> float:
    return tracemalloc.get_traced_memory()[0] / 1e6


def _sample(name: str, systematics: int, rng: np.random.Generator) -> dict[str, Any]:
    nominal = rng.uniform(5, 50, BINS)
    modifiers = []
    for number in range(systematics):
        shift = nominal * rng.normal(0, 0.02, BINS)
        sides = {"lo_data": (nominal - shift).tolist(), "hi_data": (nominal + shift).tolist()}
        modifiers.append({"name": f"s{number}", "type": "histosys", "data": sides})
    return {"name": name, "data": nominal.tolist(), "modifiers": modifiers}


def _write(folder: Path) -> None:
    rng, names = np.random.default_rng(0), [f"c{number}" for number in range(CHANNELS)]
    channels = [
        {"name": name, "samples": [_sample(f"b{k}", SYSTEMATICS, rng) for k in range(SAMPLES)]}
        for name in names
    ]
    workspace = {
        "channels": channels,
        "observations": [{"name": name, "data": [200] * BINS} for name in names],
        "measurements": [{"name": "main", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }
    (folder / "workspace.json").write_text(json.dumps(workspace))
    patches = []
    for mass in range(MANY):
        signal = _sample("signal", SIGNAL_SYSTEMATICS, rng)
        signal["modifiers"].append({"name": "mu", "type": "normfactor", "data": None})
        paths = (f"/channels/{number}/samples/0" for number in range(CHANNELS))
        patch = [{"op": "add", "path": path, "value": signal} for path in paths]
        patches.append({"metadata": {"name": f"m{mass}", "values": [mass]}, "patch": patch})
        (folder / f"m{mass}.json").write_text(json.dumps(patch))
    metadata = {"digests": {}, "labels": ["mass"]}
    for count in (FEW, MANY):
        patch_set = {"metadata": metadata, "patches": patches[:count], "version": "1.0.0"}
        (folder / f"set{count}.json").write_text(json.dumps(patch_set))


def _traced(work: Callable[[], float]) -> float:
    tracemalloc.start()
    try:
        return work()
    finally:
        tracemalloc.stop()


def _held_by_model(path: Path, **options: Any) -> float:
    _model = hrp.load(path, **options)
    return _held()


def _held_at_first_point(path: Path, **options: Any) -> float:
    try:
        hrp.scan(path, executor=_StopAtFirstPoint(), progress=False, **options)
    except _Started as started:
        return float(started.args[0])
    raise AssertionError("the scan did not hand a point to its executor")


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write(folder)
        path, files = folder / "workspace.json", [folder / f"m{k}.json" for k in range(MANY)]
        sets = [folder / f"set{count}.json" for count in (FEW, MANY)]
        cases: dict[str, tuple[dict[str, Any], Any, Any]] = {
            "a patch set": ({"patch": sets[1], "patch_name": "m0"}, *sets),
            "patch files": ({"patch": files[0]}, files[:FEW], files),
        }
        for case, (one, few, many) in cases.items():
            load, scan = partial(_held_by_model, path, **one), partial(_held_at_first_point, path)
            loading = best_time(load, 3)
            waiting = best_time(partial(scan, patch=many, checkpoints=folder / "points"), 3)
            yield Figure(
                f"Time until the first of {MANY} points starts, over one load, for {case}",
                waiting / loading,
                at_most=2,
                detail=f"{waiting:.3f} s and {loading:.3f} s",
            )
            small, large = (_traced(partial(scan, patch=patch)) for patch in (few, many))
            model = _traced(load)
            yield Figure(
                f"Memory for each further patch, over that of one model, for {case}",
                (large - small) / (MANY - FEW) / model,
                at_most=0.05,
                detail=f"{large:.1f} MB for {MANY} patches, {small:.1f} MB for {FEW}, and "
                f"{model:.1f} MB for a model",
            )
