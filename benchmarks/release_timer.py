"""Times one job with whichever heprefprior is on the path, so it uses public names only.

Its argument is the job, as JSON. It prints the seconds and what went wrong, if anything, by method.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import heprefprior as hrp

_ROUGH = 0.1
"""The precision of the run that warms up the imports and the kernel."""


def _seconds(job: dict[str, Any], model: hrp.Model, method: str, seed: int) -> tuple[float, str]:
    options = {"seed": seed, "progress": False}
    start, fault = time.perf_counter(), ""
    try:
        if job["scan"]:
            hrp.scan(**job["load"], method=method, **options)
        else:
            found = hrp.posterior(model, method, **options)
            found.upper_limit()
            if found.diagnostics and not found.diagnostics.converged:
                fault = "not converged"
    except hrp.HepRefPriorError:
        fault = "refused"
    return time.perf_counter() - start, fault


def main(job: dict[str, Any]) -> None:
    if not Path(hrp.__file__).is_relative_to(job["root"]):
        raise SystemExit(f"heprefprior came from {hrp.__file__}, not from {job['root']}")
    warnings.simplefilter("ignore", hrp.HepRefPriorWarning)
    small, model = hrp.load(job["warm_up"]), hrp.load(**job["load"])
    found = {}
    for method in job["methods"]:
        hrp.posterior(small, method, precision=_ROUGH, progress=False)
        runs = [_seconds(job, model, method, seed) for seed in range(job["runs"])]
        found[method] = [seconds for seconds, _ in runs], max(fault for _, fault in runs)
    print(json.dumps(found))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
