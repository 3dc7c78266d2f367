"""Run the named benchmarks, or all, and print each figure beside its target."""

import argparse
import importlib
import sys

from benchmarks.common import Figure, Unavailable

NAMES = (
    "exact",
    "toys",
    "filling",
    "startup",
    "systematics",
    "workspaces",
    "calibration",
    "generated",
)


def describe(figure: Figure) -> str:
    ends = (("≥", figure.at_least), ("≤", figure.at_most))
    target = ", ".join(f"{sign} {end:g}" for sign, end in ends if end is not None)
    verdict = f"  [target {target}: {'met' if figure.met else 'MISSED'}]" if target else ""
    detail = f"\n      {figure.detail}" if figure.detail else ""
    return f"  {figure.name}: {figure.value:.4g}{verdict}{detail}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    for name in set(names) - set(NAMES):
        parser.error(f"no benchmark {name!r}; there are {', '.join(NAMES)}")
    met = True
    for name in names:
        print(name, flush=True)
        try:
            for figure in importlib.import_module(f"benchmarks.{name}").run():
                print(describe(figure), flush=True)
                met &= figure.met
        except Unavailable as reason:
            print(f"  skipped: {reason}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
