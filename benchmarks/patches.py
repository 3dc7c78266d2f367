"""What a scan costs before its first point starts, for a simulated workspace with many patches."""

import json
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import suppress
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
    pass


class _StopAtFirstPoint(Executor):
    def submit(self, *task: Any, **options: Any) -> Future[Any]:
        raise _Started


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
    patch_set = {"metadata": metadata, "patches": patches, "version": "1.0.0"}
    (folder / "set.json").write_text(json.dumps(patch_set))


def _peak(work: Callable[[], object]) -> float:
    """The most that Python and numpy hold at once, in MB."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _until_first_point(path: Path, **options: Any) -> None:
    with suppress(_Started):
        hrp.scan(path, executor=_StopAtFirstPoint(), progress=False, **options)


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write(folder)
        path, patch_set = folder / "workspace.json", folder / "set.json"
        names = [f"m{mass}" for mass in range(MANY)]
        files = [folder / f"{name}.json" for name in names]
        cases = {
            "a patch set": lambda count: {"patch": patch_set, "patch_name": names[:count]},
            "patch files": lambda count: {"patch": files[:count]},
        }
        for case, options in cases.items():
            one = {key: v[0] if isinstance(v, list) else v for key, v in options(1).items()}
            load = partial(hrp.load, path, **one)
            few, many = (partial(_until_first_point, path, **options(n)) for n in (FEW, MANY))
            loading = best_time(load, 3)
            waiting = best_time(partial(many, checkpoints=folder / "points"), 3)
            yield Figure(
                f"Time until the first of {MANY} points starts, over one load, for {case}",
                waiting / loading,
                at_most=2,
                detail=f"{waiting:.3f} s and {loading:.3f} s",
            )
            # Each point's task holds one model, as a load does, on top of what the scan holds.
            small, large, model = _peak(few), _peak(many), _peak(load)
            yield Figure(
                f"Memory for {MANY} points, over that for {FEW}, for {case}",
                (large + model) / (small + model),
                at_most=1.2,
                detail=f"the scan holds {large:.1f} and {small:.1f} MB, and a load {model:.1f} MB",
            )
