"""Run the named benchmarks, or all, and print each figure beside its target."""

import argparse
import importlib
import sys

from benchmarks.common import report

NAMES = (
    "exact",
    "toys",
    "filling",
    "templates",
    "startup",
    "systematics",
    "workspaces",
    "patches",
    "ranking",
    "calibration",
    "postfit",
    "several",
    "generated",
    "hard",
    "uniformity",
    "release",
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    for name in set(names) - set(NAMES):
        parser.error(f"no benchmark {name!r}; there are {', '.join(NAMES)}")
    met = True
    for name in names:
        print(name, flush=True)
        met &= report(importlib.import_module(f"benchmarks.{name}").run)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
