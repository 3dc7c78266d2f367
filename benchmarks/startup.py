"""How long the command line takes as a whole process, beside importing scipy.stats."""

import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from benchmarks.common import Figure, Unavailable, timed

ROUNDS = 9
BASELINE = [sys.executable, "-c", "import scipy.stats"]
COMMANDS = {
    "count": "count --observed 4 --signal 1 0.2 --background 1 0.2",
    "--help": "--help",
}


def run() -> list[Figure]:
    script = Path(sysconfig.get_path("scripts")) / "heprefprior"
    if not script.exists():
        raise Unavailable(f"the package is not installed: there is no {script}")
    commands = {name: [str(script), *line.split()] for name, line in COMMANDS.items()}
    commands["baseline"] = BASELINE
    times: dict[str, list[float]] = {name: [] for name in commands}
    with tempfile.TemporaryDirectory() as cache:
        # All run from compiled bytecode, as after a pip install; the first round compiles it.
        environment = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        for _ in range(1 + ROUNDS):  # in turns, so that other load falls on all alike
            for name, command in commands.items():
                times[name].append(_seconds(command, environment))
    best = {name: min(seconds[1:]) for name, seconds in times.items()}
    return [
        Figure(
            f"heprefprior {name} / import scipy.stats",
            best[name] / best["baseline"],
            at_most=1.5,
            detail=f"{best[name]:.3f} s and {best['baseline']:.3f} s, each the best of {ROUNDS}",
        )
        for name in COMMANDS
    ]


def _seconds(command: list[str], environment: dict[str, str]) -> float:
    quiet = subprocess.DEVNULL
    return timed(lambda: subprocess.run(command, env=environment, stdout=quiet, check=True))[0]
