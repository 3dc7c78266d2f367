"""A peer for workspaces: NextStat's compiled NUTS.

It has pyhf's likelihood, and is flat within the workspace's bounds. Only the bounds of the
parameter of interest are replaced, since ours runs from zero upwards. Its chains start at the fit.
"""

import json
from typing import Any

import numpy as np

from benchmarks.common import Unavailable, timed
from benchmarks.peers import CHAINS, Run, Steps, limits
from benchmarks.published import Workspace

_POI_BOUNDS = [0.0, 100.0]
"""Ten times the largest limit of any of the workspaces."""


def _drop_fixed_luminosity(specification: dict[str, Any]) -> None:
    """NextStat 0.10 samples a fixed parameter like a free one. A factor of 1 can be left out."""
    config = specification["measurements"][0]["config"]
    for setting in [*config["parameters"]]:
        if setting["name"] == "lumi" and setting.get("fixed") and setting["inits"] == [1]:
            config["parameters"].remove(setting)
            for sample in (s for channel in specification["channels"] for s in channel["samples"]):
                sample["modifiers"] = [m for m in sample["modifiers"] if m["name"] != "lumi"]


def _sample(nextstat: Any, workspace: Workspace, steps: Steps) -> tuple[Any, Any]:
    specification = workspace.patched()
    _drop_fixed_luminosity(specification)
    config = specification["measurements"][0]["config"]
    others = [setting for setting in config["parameters"] if setting["name"] != config["poi"]]
    config["parameters"] = [*others, {"name": config["poi"], "bounds": [_POI_BOUNDS], "inits": [1]}]
    model = nextstat.HistFactoryModel.from_workspace(json.dumps(specification))
    if any(low == high for low, high in model.suggested_bounds()):
        raise Unavailable(f"NextStat would not hold the fixed parameters of {workspace.path.name}")
    found = nextstat.sample(
        model, n_chains=CHAINS, n_warmup=steps[0], n_samples=steps[1], seed=0, init_strategy="mle"
    )
    return model, found["posterior"]


def nuts(workspace: Workspace, steps: Steps) -> Run:
    try:
        import nextstat
    except ImportError:
        raise Unavailable('the peer needs NextStat: pip install ".[benchmark]"') from None
    seconds, (model, draws) = timed(lambda: _sample(nextstat, workspace, steps))
    points = np.column_stack([np.ravel(draws[name]) for name in model.parameter_names()])

    def expected(point: np.ndarray) -> np.ndarray:
        return np.array(model.expected_data(point.tolist(), include_auxdata=False))

    return Run(seconds, limits(points, model.poi_index(), expected))
