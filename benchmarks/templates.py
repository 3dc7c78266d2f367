"""How the time to load a datacard grows with the number of templates in one ROOT directory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import uproot

import heprefprior as hrp
from benchmarks.common import Figure, best_time

_FEW, _MANY = 300, 3000
_PROCESSES = 10
_EDGES = np.arange(11.0)


def write_card(folder: Path, templates: int) -> Path:
    """A card of one channel, with as many shape systematics as make up that many templates."""
    rng = np.random.default_rng(0)
    processes = [f"p{number}" for number in range(_PROCESSES)]
    systematics = [f"s{number}" for number in range(templates // (2 * _PROCESSES))]
    suffixes = ["", *(f"_{name}{side}" for name in systematics for side in ("Up", "Down"))]
    names = ["data_obs", *(process + suffix for process in processes for suffix in suffixes)]
    with uproot.recreate(folder / f"{templates}.root") as file:
        file.update({f"sr/{name}": (rng.integers(95, 105, 10) * 1.0, _EDGES) for name in names})
    lines = [
        f"shapes * * {templates}.root sr/$PROCESS sr/$PROCESS_$SYSTEMATIC",
        "bin sr",
        "observation -1",
        "bin" + " sr" * _PROCESSES,
        "process " + " ".join(processes),
        "process " + " ".join(map(str, range(_PROCESSES))),
        "rate" + " -1" * _PROCESSES,
        *(f"{name} shape" + " 1" * _PROCESSES for name in systematics),
    ]
    card = folder / f"{templates}.txt"
    card.write_text("\n".join(lines), encoding="utf-8")
    return card


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        cards = [write_card(Path(folder), templates) for templates in (_FEW, _MANY)]
        few, many = (best_time(lambda card=card: hrp.load(card), repeats=3) for card in cards)
    yield Figure(
        "The time for ten times the templates in one directory",
        many / few,
        at_most=12,
        detail=f"{few:.2f} s for {_FEW} and {many:.2f} s for {_MANY:,}",
    )
