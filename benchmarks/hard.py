"""Second modes, hidden tails, bounds, expected bands and interference, for ten seeds each."""

import warnings
from collections.abc import Iterator

import heprefprior as hrp
from benchmarks.common import Figure
from tests.engines.sampled.hard_cases import BANDS, INTERFERENCE, POSTERIORS

_SEEDS = 10


def run(seeds: int = _SEEDS) -> Iterator[Figure]:
    for name, case in (POSTERIORS | BANDS | INTERFERENCE).items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hrp.HepRefPriorWarning)
            checks = [(seed, check) for seed in range(seeds) for check in case(seed)]
        seed, worst = max(checks, key=lambda pair: pair[1].share)
        failed = sorted({seed for seed, check in checks if check.share > 1})
        detail = f"seed {seed}, {worst.what}" + (f"; seeds {failed} fail" if failed else "")
        yield Figure(f"{name}: worst deviation over its tolerance", worst.share, None, 1, detail)
